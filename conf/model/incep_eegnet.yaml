# @package _global_
# Incep-EEGNet, with partly inferred sizes.
defaults:
  - override /recipe: wmb
family: incep_eegnet
model:
  _target_: mibench.models.incep_eegnet.IncepEEGNet
  f1: 64
  dropout: 0.5
  weights: null
