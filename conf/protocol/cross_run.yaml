# @package _global_
# Each of a subject's recording runs is scored, after training on its other or its earlier ones.
protocol:
  name: cross_run
  earlier_only: false
  validation_size: 0.2
  seed: 42
  purge: false
validation: if_needed
