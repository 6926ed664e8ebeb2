# @package _global_
# The MIN2Net paper: 8-30 Hz at 100 Hz, with batches in stored order. It tests the epoch with the
# best validation loss.
preprocess:
  sfreq: 100
  band: [8, 30]
trainer:
  max_epochs: 200
  batch_size: ${own_or_pooled:10,100}
  shuffle: false
  lr: 1e-3
  min_lr: 1e-4
  schedule: plateau
  plateau_patience: 5
  patience: 20
loss:
  class_weights: true
