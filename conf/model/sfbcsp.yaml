# @package _global_
# Sparse filter-bank CSP: a lasso picks among 17 bands.
defaults:
  - override /recipe: sfcnn
family: sfbcsp
model:
  _target_: mibench.models.classical.SFBCSP
  fmin: 4
  fmax: 40
  band_width: 4
  band_step: 2
  n_filters: 2
  classifier: linear_svm
preprocess:
  band: null  # the model has its own filter bank
