# @package _global_
trainer:
  lr: 1e-2
  schedule: constant
