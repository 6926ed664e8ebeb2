# @package _global_
# Shallow ConvNet: learned band power.
defaults:
  - override /recipe: wmb
family: shallow_convnet
model:
  _target_: mibench.models.shallow_convnet.ShallowConvNet
  n_filters: 40
  kernel: 25
  pool: 75
  stride: 15
  dropout: 0.5
  weights: null
