# @package _global_
# Each of a subject's sessions is scored, after training on its other or its earlier ones.
protocol:
  name: cross_session
  earlier_only: false
  validation_size: 0.2
  seed: 42
  purge: false
validation: if_needed
