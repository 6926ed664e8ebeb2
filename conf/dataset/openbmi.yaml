# @package _global_
# OpenBMI: right against left hand; 54 subjects, two days of two phases.
family: [openbmi_recordings, openbmi]
line_freq: 60
dataset:
  _target_: mibench.data.public.Public
  name: Lee2019_MI
  arguments: {test_run: true}  # MOABB would leave out the online phase
  classes: [right_hand, left_hand]  # in the MIN2Net paper's order
  test_sessions: null
  test_runs: [4test]  # the online phase of both days
  n_subjects: 54
  n_trials: 200
  scale: 1.0
  folders: [MNE-lee2019-mi-data/gigadb-datasets/live/pub/10.5524/100001_101000/100542]
  patterns:
    - session1/s{subject}/sess01_subj{subject:02d}_EEG_MI.mat
    - session2/s{subject}/sess02_subj{subject:02d}_EEG_MI.mat
  nominal: {n_train: 100, n_test: 100, n_sessions: 2, n_chans: 62}  # trials of each class
  megabytes: 1200
  url: https://s3.ap-northeast-1.wasabisys.com/gigadb-datasets/live/pub/10.5524/100001_101000/100542
  nemar_id: nm000338
  keep_files: true  # false: delete each subject's download once it is prepared
  citation: >-
    Lee et al. (2019). EEG dataset and OpenBMI toolbox for three BCI paradigms: an investigation
    into BCI illiteracy. doi:10.1093/gigascience/giz002
  licence: GPL-3.0
preprocess:
  edges: wrap
  channels: sensorimotor
  tmin: 0.0
  tmax: 4.0
