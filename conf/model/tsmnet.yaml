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
  n_components: 20  # the covariances' size; at most n_temporal times the channels
  momentum: 0.2  # a batch's share in its session's running statistics falls from 1 to this
  weights: null  # or a decoder's folder, to start from
