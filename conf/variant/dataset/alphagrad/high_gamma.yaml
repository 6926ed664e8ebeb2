# @package _global_
preprocess:
  channels: sensorimotor
  tmin: 0
  tmax: 4
