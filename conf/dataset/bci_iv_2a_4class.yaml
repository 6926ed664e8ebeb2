# @package _global_
# BCI Competition IV 2a: left hand, right hand, feet and tongue; 9 subjects, two days.
family: bci_iv_2a_4class
line_freq: 50
dataset:
  _target_: mibench.data.public.Public
  name: BNCI2014_001
  classes: [left_hand, right_hand, feet, tongue]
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
  channels: null  # all 22
  tmin: -0.25
  tmax: 4.25
