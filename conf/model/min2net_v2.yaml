# @package _global_
# MIN2Net as in the AlphaGrad paper.
defaults:
  - override /recipe: alphagrad
family: min2net_v2
model:
  _target_: mibench.models.min2net.MIN2NetV2
  latent_dim: null  # a number, `channels`, or null: channels x classes / 2
  margin: 1.0
  weights: null  # or a decoder's folder, to start from
