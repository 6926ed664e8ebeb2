# @package _global_
preprocess:
  band: [8, 16]
