# @package _global_
# Simulated mu and beta desynchronisation; needs no download.
family: simulated
line_freq: 50
dataset:
  _target_: mibench.data.simulated.Simulated
  n_subjects: 4
  n_trials: 200
  n_classes: 2
  effect: 0.8
  gaze: 0.0
  sfreq: 128
  ch_names: [FC5, FC3, FC1, FC2, FC4, FC6, C5, C3, C1, Cz, C2, C4, C6, CP5, CP3, CP1, CPz, CP2, CP4,
             CP6, F7, F3, T7, P7, P3, O1, Pz, F8, F4, T8, P8, P4, O2]
  seed: 0
preprocess:
  edges: wrap
  channels: [FC3, FC4, C3, Cz, C4, CP3, CP4]
  tmax: 4.0
