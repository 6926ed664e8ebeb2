# @package _global_
loss:
  beta1: 0.1
  beta2: ${own_or_pooled:0.1,1.0}
  beta3: ${own_or_pooled:1.0,0.1}
