# @package _global_
model:
  kernel: 10
  pool: 3
  head_dropout: 0.0
  bias: false
  conv_norm: null
  head_norm: null
