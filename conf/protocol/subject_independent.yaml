# @package _global_
# Five folds of the other subjects, each scored on the held-out subject's test part.
protocol:
  name: subject_independent
  n_folds: 5
  seed: 42
  purge: false
