# @package _global_
# Covariances in the Riemannian tangent space, then logistic regression.
defaults:
  - override /recipe: standard
model:
  _target_: mibench.models.classical.TangentSpace
  classifier: logistic
