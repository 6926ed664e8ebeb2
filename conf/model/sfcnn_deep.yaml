# @package _global_
# The deeper spatial-frequency CNN (variant B), with inferred widths.
defaults:
  - override /recipe: sfcnn
family: sfcnn_deep
model:
  _target_: mibench.models.sfcnn.SFCNN
  fmin: 4
  fmax: 40
  band_width: 6
  band_step: 6
  hidden: [100, 50, 20]
  elu: true
  dropout: 0.5
  weights: null
preprocess:
  band: null  # the model has its own filter bank
trainer:
  optimizer: adadelta
  lr: 1.0
