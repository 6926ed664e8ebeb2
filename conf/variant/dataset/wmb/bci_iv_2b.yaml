# @package _global_
preprocess:
  band: null
  tmin: -0.5
  tmax: 4
