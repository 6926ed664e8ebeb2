# @package _global_
# A residual network of fourteen dilated blocks. Slow without a GPU.
defaults:
  - override /recipe: wmb
family: resnet
model:
  _target_: mibench.models.resnet.ResNet
  n_filters: 48
  weights: null
