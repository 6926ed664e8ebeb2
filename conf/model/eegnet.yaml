# @package _global_
# EEGNet-8,2 as in the MIN2Net paper. With recipe=wmb, it is the WMB paper's EEGNet-16,2.
defaults:
  - override /recipe: min2net
family: eegnet
model:
  _target_: mibench.models.eegnet.EEGNet
  f1: 8
  width: 1.0
  depth: 2
  kernels: [200, 50]
  pools: [4, 8]
  padding: same
  dropout: ${own_or_pooled:0.5,0.25}
  head_norm: 0.25
  momentum: 0.01
  weights: null
