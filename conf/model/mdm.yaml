# @package _global_
# Minimum distance to each class's mean covariance, by pyRiemann.
defaults:
  - override /recipe: standard
family: mdm
model:
  _target_: mibench.models.scikit_learn.MDM
  estimator: oas
  metric: riemann
