# @package _global_
# Leave one subject out: trains on the other subjects, and scores all of a subject's trials.
protocol:
  name: loso
  validation_size: 0.2
  seed: 42
  purge: false
