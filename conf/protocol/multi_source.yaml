# @package _global_
# Everyone's training part trains; the subject's own data validate and test.
protocol:
  name: multi_source
  validation_size: 0.2
  seed: 42
  purge: false
