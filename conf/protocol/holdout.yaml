# @package _global_
# One subject's trials in three pieces, by counts or shares, in order or at random.
protocol:
  name: holdout
  train_size: null
  test_size: 0.1
  validation_size: 0.1
  shuffle: false
  seed: 42
  purge: false
