# @package _global_
# The spatial-frequency CNN (variant A), on the energy in ten bands.
defaults:
  - override /recipe: sfcnn
family: sfcnn
model:
  _target_: mibench.models.sfcnn.SFCNN
  fmin: 8
  fmax: 30
  band_width: 4
  band_step: 2
  hidden: [50]
  elu: false
  dropout: 0.5
  weights: null
