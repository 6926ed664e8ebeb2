# @package _global_
# MIN2Net as in the AlphaGrad paper.
defaults:
  - override /recipe: alphagrad
family: min2net_v2
model:
  _target_: mibench.models.min2net.MIN2NetV2
  latent_dim: null
  margin: 1.0
  weights: null
