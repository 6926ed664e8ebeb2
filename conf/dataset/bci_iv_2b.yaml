# @package _global_
# BCI Competition IV 2b: left against right hand; 9 subjects, five sessions, three bipolar channels.
family: bci_iv_2b
line_freq: 50
dataset:
  _target_: mibench.data.public.Public
  name: BNCI2014_004
  classes: [left_hand, right_hand]
  test_sessions: [3test, 4test]
  test_runs: null
  n_subjects: 9
  n_trials: [120, 120, 160, 160, 160]
  n_trials_by_subject:
    "2": [120, 120, 160, 120, 160]
    "4": [120, 140, 160, 160, 160]
    "5": [120, 140, 160, 160, 160]
    "8": [160, 120, 160, 160, 160]
  cue: 3.0
  scale: 1.0
  folders:
    - MNE-bnci-data/~bci/database/004-2014
    - MNE-bnci-data/database/data-sets/004-2014  # where earlier MOABB releases put them
  patterns: ["B{subject:02d}T.mat", "B{subject:02d}E.mat"]
  nominal: {n_train: 200, n_test: 160, n_sessions: 5, n_chans: 3}  # trials of each class
  megabytes: 50
  url: https://lampx.tugraz.at/~bci/database/004-2014
  nemar_id: nm000135
  keep_files: true  # false: delete each subject's download once it is prepared
  citation: >-
    Leeb et al. (2007), doi:10.1109/TNSRE.2007.906956;
    Tangermann et al. (2012). Review of the BCI Competition IV. doi:10.3389/fnins.2012.00055
  licence: CC BY-ND 4.0
preprocess:
  edges: wrap
  channels: [C3, Cz, C4]
  tmin: -0.5
  tmax: 4.0
