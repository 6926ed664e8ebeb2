# @package _global_
# A CNN and an LSTM side by side. The published sizes are unknown, so ours are a guess.
defaults:
  - override /recipe: wmb
family: cnn_lstm
model:
  _target_: mibench.models.cnn_lstm.CNNLSTM
  n_filters: 40
  hidden: 64
  frame: 25
  dropout: 0.5
  weights: null
