# @package _global_
# EEGSym: one network for both hemispheres, on any symmetric montage.
defaults:
  - override /recipe: eegsym
family: eegsym
model:
  _target_: mibench.models.eegsym.EEGSym
  n_filters: 24
  dropout: 0.4
  weights: null
