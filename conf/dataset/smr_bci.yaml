# @package _global_
# SMR-BCI (BNCI 002-2014): right hand against feet; 14 subjects, 15 channels.
family: smr_bci
line_freq: 50
dataset:
  _target_: mibench.data.public.Public
  name: BNCI2014_002
  classes: [right_hand, feet]
  test_sessions: null
  test_runs: [5test, 6test, 7test]
  n_subjects: 14
  n_trials: 160
  cue: 3.0
  # The files name no channel. These are MIN2Net's names, which fit the three Laplacian crosses.
  ch_names: [FCC3, FCCz, FCC4, C5h, C3, C3h, C1h, Cz, C2h, C4h, C4, C6h, CCP3, CCPz, CCP4]
  scale: 1.0
  folders:
    - MNE-bnci-data/~bci/database/002-2014
    - MNE-bnci-data/database/data-sets/002-2014  # where earlier MOABB releases put them
  patterns: ["S{subject:02d}T.mat", "S{subject:02d}E.mat"]
  nominal: {n_train: 50, n_test: 30, n_sessions: 1, n_chans: 15}  # trials of each class
  megabytes: 65
  url: https://lampx.tugraz.at/~bci/database/002-2014
  nemar_id: nm000171
  keep_files: true  # false: delete each subject's download once it is prepared
  citation: Steyrl, Scherer et al., doi:10.1515/bmt-2014-0117
  licence: CC BY-ND 4.0
preprocess:
  edges: wrap
  channels: null  # all 15
  tmin: 1.0  # MIN2Net's code takes the last four seconds of imagery
  tmax: 5.0
