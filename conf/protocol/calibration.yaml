# @package _global_
# Trains on a subject's first trials and on the other subjects, and scores its test part.
protocol:
  name: calibration
  n_trials: 20
  others: true
  validation_size: 0.2
  seed: 42
  purge: false
validation: if_needed
