# @package _global_
# EEG-TCNet: EEGNet's convolutions, followed by a temporal convolutional network.
defaults:
  - override /recipe: wmb
family: eeg_tcnet
model:
  _target_: mibench.models.eeg_tcnet.EEGTCNet
  f1: 16
  width: 0.5
  dropout: 0.2
  tcn_maps: 12
  tcn_dropout: 0.3
  weights: null
