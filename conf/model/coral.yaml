# @package _global_
# Deep CORAL around any backbone. It trains on the unlabelled test signals, so the run is marked.
defaults:
  - override /recipe: standard
family: coral
model:
  _target_: mibench.models.adaptation.CORAL
  backbone:
    _target_: mibench.models.eegnet.EEGNet
  weights: null
loss:
  weights:
    domain: 1.0  # this weight changes little for EEGNet, so set it for your study
