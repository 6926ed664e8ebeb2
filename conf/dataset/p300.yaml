# @package _global_
# A P300 speller (BNCI 009-2014): one flash in six is a target; 10 subjects, three sessions.
family: p300
line_freq: 50
dataset:
  _target_: mibench.data.public.Public
  name: BNCI2014_009
  classes: [nontarget, target]
  renamed_classes: {NonTarget: nontarget, Target: target}
  test_sessions: [2]  # the last
  test_runs: null
  n_subjects: 10
  n_trials: 576
  scale: 1.0
  folders:
    - MNE-bnci-data/~bci/database/009-2014
    - MNE-bnci-data/database/data-sets/009-2014  # where earlier MOABB releases put them
  patterns: ["A{subject:02d}S.mat"]
  nominal: {n_train: 576, n_test: 288, n_sessions: 3, n_chans: 16}  # trials of each class
  megabytes: 20
  url: https://lampx.tugraz.at/~bci/database/009-2014
  nemar_id: nm000188
  keep_files: true  # false: delete each subject's download once it is prepared
  citation: Aricò et al. (2014), doi:10.1088/1741-2560/11/3/035008
  licence: CC BY-NC-ND 4.0
preprocess:
  edges: wrap
  channels: null  # all 16
  tmin: 0.0
  tmax: 0.8
loss:
  class_weights: true
