# @package _global_
# AdaMT: at each batch, a weight is set to its loss's share of the mean gradient.
loss:
  rule: adamt
  beta1: 1.0
  beta2: 1.0
  beta3: 1.0
