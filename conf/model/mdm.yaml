# @package _global_
# Minimum distance to each class's mean covariance, by pyRiemann.
defaults:
  - override /recipe: standard
family: mdm
model:
  _target_: mibench.models.scikit_learn.MDM
  estimator: oas  # of the covariances; or scm, lwf
  metric: riemann  # or logeuclid, euclid
