# @package _global_
# Trains on all subjects' training parts, and scores one subject's test part.
protocol:
  name: multi_source
  validation_size: 0.2
  seed: 42
  purge: false
