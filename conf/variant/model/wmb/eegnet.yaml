# @package _global_
model:
  f1: 16
  kernels: [64, 16]
  pools: [8, 8]
  padding: half
  dropout: 0.25
  head_norm: 0.5
