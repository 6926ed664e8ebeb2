# @package _global_
# Cho2017: left against right hand; 52 subjects, 64 channels. The files hold all left trials and
# then all right ones, so the test part is the last fifth of each class.
family: cho2017
line_freq: 60
dataset:
  _target_: mibench.data.public.Public
  name: Cho2017
  classes: [left_hand, right_hand]
  test_sessions: null
  test_runs: null
  n_subjects: 52
  n_trials: 200
  span: [-1.5, 4.5]
  n_trials_by_subject: {"7": 240, "9": 240, "46": 240}
  scale: 1.0
  folders: [MNE-gigadb-data/gigadb-datasets/live/pub/10.5524/100001_101000/100295/mat_data]
  patterns: ["s{subject:02d}.mat"]
  nominal: {n_train: 80, n_test: 20, n_sessions: 1, n_chans: 64}  # trials of each class
  megabytes: 200
  url: https://s3.ap-northeast-1.wasabisys.com/gigadb-datasets/live/pub/10.5524/100001_101000/100295/mat_data
  nemar_id: nm000245
  keep_files: true  # false: delete each subject's download once it is prepared
  notes:
    - >-
      Cho2017: as MOABB reads them, the amplitudes are reported to be 20 to 30 times too large, and
      the true unit is unconfirmed. dataset.scale=0.03125 takes them as steps of the amplifier.
  citation: >-
    Cho et al. (2017). EEG datasets for motor imagery brain computer interface.
    doi:10.1093/gigascience/gix034
  licence: CC BY 4.0
preprocess:
  edges: wrap
  channels: sensorimotor
  tmin: 0.0
  tmax: 3.0
