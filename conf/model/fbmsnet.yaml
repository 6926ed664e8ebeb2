# @package _global_
# FBMSNet: temporal filters of four lengths, followed by FBCNet, with a centre loss.
defaults:
  - override /recipe: alphagrad
family: fbmsnet
model:
  _target_: mibench.models.fbmsnet.FBMSNet
  depth: 8
  n_windows: 4
  latent_layer: ${one_of:${loss.rule},alphagrad,adamt}
  weights: null
preprocess:
  band: null  # the model has its own filter bank
loss:
  beta2: 0.0005
  warmup_epochs: 5
