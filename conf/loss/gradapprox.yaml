# @package _global_
# GradApprox: at each epoch, the weights are set from the slopes of the learning curves.
loss:
  rule: gradapprox
  equal_windows: true
  beta1: 1.0
  beta2: 1.0
  beta3: 1.0
