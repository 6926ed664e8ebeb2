# @package _global_
# Trains five folds on the other subjects, and scores each on a subject's test part.
protocol:
  name: subject_independent
  n_folds: 5
  seed: 42
  purge: false
