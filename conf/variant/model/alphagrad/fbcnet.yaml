# @package _global_
trainer:
  schedule: constant
