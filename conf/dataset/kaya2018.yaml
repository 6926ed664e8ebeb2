# @package _global_
# Kaya2018 (its CLA files): left against right hand; 7 subjects, one or three sessions. The test
# part is the last session, or the last fifth of a single one.
family: kaya2018
line_freq: 50
dataset:
  _target_: mibench.data.public.Public
  name: Kaya2018
  classes: [left_hand, right_hand]  # there is also rest
  renamed_classes: {passive: rest}
  test_sessions: null
  test_runs: null
  n_subjects: 7
  n_trials: 960
  n_trials_by_subject:
    "2": [959, 959, 960]
    "3": [960, 960, 959]
    "4": 958
    "5": [959, 958, 955]
    "6": [960, 959, 960]
    "7": 900
  scale: 1.0
  folders: [MNE-kaya2018-data]
  patterns:
    - - CLA-SubjectA-160108-3St-LRHand.mat
    - - CLA-SubjectB-151019-3St-LRHand.mat
      - CLA-SubjectB-151020-3St-LRHand.mat
      - CLA-SubjectB-151215-3St-LRHand.mat
    - - CLA-SubjectC-151126-3St-LRHand.mat
      - CLA-SubjectC-151216-3St-LRHand.mat
      - CLA-SubjectC-151223-3St-LRHand.mat
    - - CLA-SubjectD-151125-3St-LRHand.mat
    - - CLA-SubjectE-151225-3St-LRHand.mat
      - CLA-SubjectE-160119-3St-LRHand.mat
      - CLA-SubjectE-160122-3St-LRHand.mat
    - - CLA-SubjectF-150916-3St-LRHand.mat
      - CLA-SubjectF-150917-3St-LRHand.mat
      - CLA-SubjectF-150928-3St-LRHand.mat
    - - CLA-SubjectJ-170504-3St-LRHand-Inter.mat
      - CLA-SubjectJ-170508-3St-LRHand-Inter.mat
      - CLA-SubjectJ-170510-3St-LRHand-Inter.mat
  nominal: {n_train: 550, n_test: 245, n_sessions: 3, n_chans: 19}  # trials of each class
  megabytes: 100
  url: https://ndownloader.figshare.com/files
  nemar_id: nm000137
  keep_files: true  # false: delete each subject's download once it is prepared
  citation: >-
    Kaya et al. (2018). A large electroencephalographic motor imagery dataset for
    electroencephalographic brain computer interfaces. doi:10.1038/sdata.2018.211
  licence: CC BY 4.0
preprocess:
  edges: wrap
  channels: eegsym16
  tmin: 0.0
  tmax: 2.0  # subject 7's next cue can come after 2.17 s
