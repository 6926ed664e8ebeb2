# @package _global_
# High-Gamma: executed movement of either hand or the feet, and rest; 14 subjects, 128 channels.
family: high_gamma
line_freq: 50
dataset:
  _target_: mibench.data.public.Public
  name: Schirrmeister2017
  arguments: {return_all_modalities: true}  # keeps the EOG
  classes: [left_hand, right_hand, feet, rest]
  test_sessions: null
  test_runs: [1test]
  n_subjects: 14
  n_trials: 1040
  n_trials_by_subject: {"1": 480, "2": 973, "4": 1057, "5": 880, "8": 814, "13": 960}
  scale: 1.0
  folders:
    - MNE-schirrmeister2017-data/robintibor/high-gamma-dataset/raw/master/data
    - MNE-schirrmeister2017-data  # where earlier MOABB releases put them
  patterns: ["train/{subject}.edf", "test/{subject}.edf"]
  nominal: {n_train: 220, n_test: 40, n_sessions: 1, n_chans: 128}  # trials of each class
  megabytes: 1000
  url: https://web.gin.g-node.org/robintibor/high-gamma-dataset/raw/master/data
  nemar_id: nm000172
  keep_files: true  # false: delete each subject's download once it is prepared
  notes: ["High-Gamma holds executed movements, not imagined ones."]
  notes_by_subject:
    "14": its authors report that about half of the sensors carry no usable signal in the test file.
  citation: >-
    Schirrmeister et al. (2017). Deep learning with convolutional neural networks for EEG decoding
    and visualization. doi:10.1002/hbm.23730
  licence: CC BY 4.0
preprocess:
  edges: wrap
  channels: [FC5, FC3, FC1, FCz, FC2, FC4, FC6, C5, C3, C1, C2, C4, C6,
             CP5, CP3, CP1, CPz, CP2, CP4, CP6,
             FFC5h, FFC3h, FFC1h, FFC2h, FFC4h, FFC6h, FCC5h, FCC3h, FCC1h, FCC2h, FCC4h, FCC6h,
             CCP5h, CCP3h, CCP1h, CCP2h, CCP4h, CCP6h, CPP5h, CPP3h, CPP1h, CPP2h, CPP4h, CPP6h]
  tmin: -0.5
  tmax: 4.0
