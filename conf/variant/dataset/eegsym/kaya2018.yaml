# @package _global_
preprocess:
  channels: eegsym16
