# @package _global_
preprocess:
  steps:
    - _target_: my_step.MyStep
