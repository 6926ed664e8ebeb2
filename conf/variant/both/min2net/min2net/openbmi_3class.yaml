# @package _global_
trainer:
  lr: 1e-4
  min_lr: 1e-5
