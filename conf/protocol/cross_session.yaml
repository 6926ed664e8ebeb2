# @package _global_
# Scores each of a subject's sessions, after training on its other or earlier sessions.
protocol:
  name: cross_session
  earlier_only: false
  validation_size: 0.2
  seed: 42
  purge: false
validation: if_needed
