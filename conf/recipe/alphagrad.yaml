# @package _global_
# The AlphaGrad paper: like min2net, but with shuffled batches and 51 to 101 epochs. It tests the
# epoch with the best validation accuracy.
preprocess:
  sfreq: 100
  band: [8, 30]
trainer:
  min_epochs: 51
  max_epochs: 101
  batch_size: ${own_or_pooled:10,100}
  lr: 1e-3
  min_lr: 1e-4
  schedule: plateau
  plateau_patience: 6
  monitor: accuracy
  ties: first
  patience: 20
