# @package _global_
# The weighted multi-branch network (WMB), with a branch for each other subject.
defaults:
  - override /recipe: wmb
  - override /protocol: multi_source
family: wmb
model:
  _target_: mibench.models.wmb.WMB
  backbone: eegnet
  weighted: true
  keep: null
  f1: null
  width: null
  backbone_args: null
  weights: null
