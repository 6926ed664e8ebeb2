# @package _global_
# Ten folds of all of one subject's trials.
protocol:
  name: kfold
  n_folds: 10
  validation_size: 0.1
  shuffle: true
  seed: 42
  purge: false
