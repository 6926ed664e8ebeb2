# @package _global_
# Folds run on this machine, n_jobs at a time.
launcher:
  name: local
