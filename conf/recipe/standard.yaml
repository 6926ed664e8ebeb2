# @package _global_
# For models without a published recipe: 8-30 Hz at 100 Hz, with Adam. It tests the epoch with the
# best validation loss.
trainer:
  batch_size: ${own_or_pooled:32,100}
  patience: 30
