# @package _global_
# Pre-trains once on other datasets, and then fine-tunes and tests as loso does.
protocol:
  name: transfer
  pretrain: null
  validation_size: 0.2
  seed: 42
  purge: false
finetune:
  enabled: true
