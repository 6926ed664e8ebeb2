# @package _global_
# BCI Competition IV 2a: left against right hand; 9 subjects, two days.
family: bci_iv_2a
line_freq: 50
dataset:
  _target_: mibench.data.public.Public
  name: BNCI2014_001
  classes: [left_hand, right_hand]
  test_sessions: [1test]
  test_runs: null
  n_subjects: 9
  n_trials: 288
  cue: 2.0
  scale: 1.0
  folders:
    - MNE-bnci-data/~bci/database/001-2014
    - MNE-bnci-data/database/data-sets/001-2014  # where earlier MOABB releases put them
  patterns: ["A{subject:02d}T.mat", "A{subject:02d}E.mat"]
  nominal: {n_train: 72, n_test: 72, n_sessions: 2, n_chans: 22}  # trials of each class
  megabytes: 85
  url: https://lampx.tugraz.at/~bci/database/001-2014
  nemar_id: nm000139
  keep_files: true  # false: delete each subject's download once it is prepared
  citation: >-
    Tangermann et al. (2012). Review of the BCI Competition IV. doi:10.3389/fnins.2012.00055
  licence: CC BY-ND 4.0
preprocess:
  edges: wrap
  channels: [FC3, FC1, FCz, FC2, FC4, C5, C3, C1, Cz, C2, C4, C6, CP3, CP1, CPz, CP2, CP4, P1, Pz, P2]
  tmin: 0.0
  tmax: 4.0
