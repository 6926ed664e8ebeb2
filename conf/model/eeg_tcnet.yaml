# @package _global_
# EEG-TCNet: EEGNet's trunk and a temporal convolutional network.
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
  weights: null  # or a decoder's folder, to start from
