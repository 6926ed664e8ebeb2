# @package _global_
# A CNN and an LSTM side by side; a stand-in, as the published sizes are unknown.
defaults:
  - override /recipe: wmb
family: cnn_lstm
model:
  _target_: mibench.models.cnn_lstm.CNNLSTM
  n_filters: 40
  hidden: 64
  frame: 25
  dropout: 0.5
  weights: null  # or a decoder's folder, to start from
