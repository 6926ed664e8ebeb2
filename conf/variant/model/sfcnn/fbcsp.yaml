# @package _global_
model:
  band_width: 6
