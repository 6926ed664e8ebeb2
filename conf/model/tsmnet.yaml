# @package _global_
# TSMNet: a covariance network that normalises each session by its own unlabelled trials.
defaults:
  - override /recipe: tsmnet
family: tsmnet
model:
  _target_: mibench.models.tsmnet.TSMNet
  n_temporal: 4
  kernel: 25
  n_spatial: 40
  n_components: 20
  momentum: 0.2
  weights: null
