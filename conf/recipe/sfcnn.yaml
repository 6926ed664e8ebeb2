# @package _global_
# The spatial-frequency CNN's paper: 0.5-2.5 s, 8-30 Hz, about 1,600 steps on 260 trials.
preprocess:
  tmin: 0.5
  tmax: 2.5
  sfreq: 100
  band: [8, 30]
trainer:
  max_epochs: 200
  batch_size: 33
  patience: null
