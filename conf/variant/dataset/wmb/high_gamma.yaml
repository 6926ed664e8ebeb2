# @package _global_
preprocess:
  tmin: -0.5
  tmax: 4
trainer:
  patience: ${own_or_pooled:30,80}
