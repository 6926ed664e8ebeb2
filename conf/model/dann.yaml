# @package _global_
# DANN around any backbone. It trains on the unlabelled test signals, so the run is marked.
defaults:
  - override /recipe: standard
family: dann
model:
  _target_: mibench.models.adaptation.DANN
  backbone:
    _target_: mibench.models.eegnet.EEGNet
  n_hidden: 100
  gamma: 10.0
  weights: null
loss:
  weights:
    domain: 1.0
