# @package _global_
augment:
  steps:
    - _target_: my_augmentation.my_augmentation
      spread: 0.1
