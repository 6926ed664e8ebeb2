# @package _global_
# Filter-bank CSP with features selected by mutual information, followed by an SVM.
defaults:
  - override /recipe: min2net
family: fbcsp
model:
  _target_: mibench.models.classical.FBCSP
  fmin: 4
  fmax: 40
  band_width: 4
  n_filters: 4
  n_features: 8
  classifier: svm
preprocess:
  band: null  # the model has its own filter bank
