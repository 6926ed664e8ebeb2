# @package _global_
# Pre-train once on other datasets, then fine-tune and test as in loso.
protocol:
  name: transfer
  pretrain: null  # null: those of physionet, openbmi, kaya2018 and stieger2021 that are not the target
  validation_size: 0.2
  seed: 42
  purge: false
finetune:
  enabled: true
