# @package _global_
# SCCNet: spatial components, then their band power.
defaults:
  - override /recipe: wmb
family: sccnet
model:
  _target_: mibench.models.sccnet.SCCNet
  kernel: 12
  pool: 62
  stride: 12
  dropout: 0.5
  weights: null
