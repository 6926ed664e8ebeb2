# @package _global_
trainer:
  lr: 1e-2
  schedule: constant
model:
  dropout: ${own_or_pooled:0.5,0.25}
  head_norm: 0.25
