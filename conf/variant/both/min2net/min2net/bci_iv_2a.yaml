# @package _global_
loss:
  beta1: ${own_or_pooled:1.0,0.5}
  beta2: 0.1
model:
  margin: ${own_or_pooled:100.0,1.0}
