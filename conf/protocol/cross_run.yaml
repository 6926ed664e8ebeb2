# @package _global_
# Scores each of a subject's recording runs, after training on its other or earlier runs.
protocol:
  name: cross_run
  earlier_only: false
  validation_size: 0.2
  seed: 42
  purge: false
validation: if_needed
