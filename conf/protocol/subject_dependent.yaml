# @package _global_
# Five folds of a subject's training part, each scored on its test part.
protocol:
  name: subject_dependent
  n_folds: 5
  seed: 42
  purge: false
