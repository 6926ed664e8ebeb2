# @package _global_
preprocess:
  channels: eegsym16
  notch: 60
