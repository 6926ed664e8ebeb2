# @package _global_
# PhysioNet: imagined left against right fist; 109 subjects, 64 channels.
family: [physionet_recordings, physionet]
line_freq: 60
dataset:
  _target_: mibench.data.public.PhysioNet
  name: PhysionetMI
  classes: [left_hand, right_hand]
  runs: [4, 8, 12]
  test_sessions: null
  test_runs: [12]
  n_subjects: 109
  n_trials: 90  # half of them rest
  n_trials_by_subject: {"88": 114, "92": 114, "100": 72, "104": 86}
  scale: 1.0
  folders: [MNE-eegbci-data/files/eegmmidb/1.0.0]
  patterns: ["S{subject:03d}/S{subject:03d}R*.edf"]  # * is each of the runs
  nominal: {n_train: 15, n_test: 7.5, n_sessions: 1, n_chans: 64}  # trials of each class
  megabytes: 7.8
  url: https://physionet.org/files/eegmmidb/1.0.0
  nemar_id: on004362
  keep_files: true  # false: delete each subject's download once it is prepared
  citation: >-
    Schalk et al. (2004). BCI2000: a general-purpose brain-computer interface (BCI) system.
    doi:10.1109/TBME.2004.827072
  licence: ODC-By 1.0
preprocess:
  edges: wrap
  channels: sensorimotor
  tmin: 0.0
  tmax: 4.0
  bad_trials: drop  # a run can end within its last trial; each such trial is reported
