# @package _global_
# Any model of braindecode (an optional extra), such as model.name=ATCNet.
defaults:
  - override /recipe: standard
family: braindecode
model:
  _target_: mibench.models.external.Braindecode
  name: EEGNet
  args: null
  weights: null
