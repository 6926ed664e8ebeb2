# @package _global_
# FBCNet: spatial filters in nine bands, and their log-variance.
defaults:
  - override /recipe: alphagrad
family: fbcnet
model:
  _target_: mibench.models.fbcnet.FBCNet
  depth: 32
  n_windows: 4
  weights: null
preprocess:
  band: null  # the model has its own filter bank
