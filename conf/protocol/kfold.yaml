# @package _global_
# Ten-fold cross-validation of all of a subject's trials.
protocol:
  name: kfold
  n_folds: 10
  validation_size: 0.1
  shuffle: true
  seed: 42
  purge: false
