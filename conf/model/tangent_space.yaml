# @package _global_
# Covariances in the Riemannian tangent space, then logistic regression.
defaults:
  - override /recipe: standard
family: tangent_space
model:
  _target_: mibench.models.classical.TangentSpace
  classifier: logistic
  bands: null
  n_windows: 1
  shrinkage: 0.0
  n_delays: 0
  delay: 1
