# @package _global_
# MSFBCNN: Shallow ConvNet with temporal filters of four lengths.
defaults:
  - override /recipe: wmb
family: msfbcnn
model:
  _target_: mibench.models.msfbcnn.MSFBCNN
  n_filters: 40
  dropout: 0.5
  weights: null
