# @package _global_
# Trains five folds on a subject's training part, and scores each on its test part.
protocol:
  name: subject_dependent
  n_folds: 5
  seed: 42
  purge: false
