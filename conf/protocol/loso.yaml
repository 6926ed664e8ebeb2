# @package _global_
# The other subjects train, some of them validate; all of the held-out subject's trials are scored.
protocol:
  name: loso
  validation_size: 0.2
  seed: 42
  purge: false
