# @package _global_
preprocess:
  channels: null
  tmin: -0.25
  tmax: 4.25
