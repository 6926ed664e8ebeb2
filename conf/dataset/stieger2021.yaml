# @package _global_
# Stieger2021: cursor control by left or right hand; 62 subjects, 7 or 11 sessions. The test part
# is the last session.
family: stieger2021
line_freq: 60
dataset:
  _target_: mibench.data.public.Stieger
  name: Stieger2021
  classes: [left_hand, right_hand]  # there are also hands and rest
  renamed_classes: {both_hand: hands}
  test_sessions: null
  test_runs: null
  n_subjects: 62
  n_trials: 450
  span: [-2.0, 3.0]  # the cue is the target's appearance, and the cursor moves from 2 s
  scale: 1.0
  folders: [MNE-Stieger2021-data]
  patterns:
    - S{subject}_Session_1.mat
    - S{subject}_Session_2.mat
    - S{subject}_Session_3.mat
    - S{subject}_Session_4.mat
    - S{subject}_Session_5.mat
    - S{subject}_Session_6.mat
    - S{subject}_Session_7.mat
  optional_patterns:
    - S{subject}_Session_8.mat
    - S{subject}_Session_9.mat
    - S{subject}_Session_10.mat
    - S{subject}_Session_11.mat
  nominal: {n_train: 850, n_test: 100, n_sessions: 10, n_chans: 60}  # trials of each class
  megabytes: 6000
  url: https://ndownloader.figshare.com/files
  nemar_id: nm000339
  keep_files: true  # false: delete each subject's download once it is prepared
  notes:
    - >-
      Stieger2021: MOABB interpolates noisy channels, and leaves out trials that are flagged as
      artefacts or whose cursor control is over before dataset.span ends.
  citation: >-
    Stieger, Engel and He (2021). Continuous sensorimotor rhythm based brain computer interface
    learning in a large population. doi:10.1038/s41597-021-00883-1
  licence: CC BY-NC 4.0
preprocess:
  edges: wrap
  channels: eegsym16
  tmin: 0.0
  tmax: 3.0
