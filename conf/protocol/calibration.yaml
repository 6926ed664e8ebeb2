# @package _global_
# The subject's first trials train, with all of the other subjects'; its test part is scored.
protocol:
  name: calibration
  n_trials: 20
  others: true
  validation_size: 0.2
  seed: 42
  purge: false
validation: if_needed
