# @package _global_
# Constant weights: loss.beta1 (reconstruction), beta2 (metric), beta3 (classification).
loss:
  rule: fixed
