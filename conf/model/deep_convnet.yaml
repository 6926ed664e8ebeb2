# @package _global_
# Deep ConvNet as in the MIN2Net paper. With recipe=wmb, it is as in the WMB paper.
defaults:
  - override /recipe: min2net
family: deep_convnet
model:
  _target_: mibench.models.deep_convnet.DeepConvNet
  kernel: 5
  pool: 2
  dropout: 0.5
  head_dropout: ${.dropout}
  bias: true
  conv_norm: 2.0
  head_norm: 0.5
  weights: null
