# @package _global_
# AlphaGrad: at each batch, a weight is lowered by its loss's share of the gradient's norm.
loss:
  rule: alphagrad
  beta1: 1.0
  beta2: 1.0
  beta3: 1.0
