# @package _global_
# Divides a subject's trials once, in order or at random.
protocol:
  name: holdout
  train_size: null
  test_size: 0.1
  validation_size: 0.1
  shuffle: false
  seed: 42
  purge: false
