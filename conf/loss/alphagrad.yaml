# @package _global_
# AlphaGrad: each batch, a weight falls by its loss's share of the gradient's norm.
loss:
  rule: alphagrad
  beta1: 1.0
  beta2: 1.0
  beta3: 1.0
