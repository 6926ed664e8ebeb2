# @package _global_
# Covariances in the Riemannian tangent space, then logistic regression.
defaults:
  - override /recipe: standard
family: tangent_space
model:
  _target_: mibench.models.classical.TangentSpace
  classifier: logistic  # or tuned_logistic, lda, linear_svm, svm
  bands: null  # such as [[8, 13], [13, 30]]
  n_windows: 1
  shrinkage: 0.0  # toward the identity; for many channels in narrow bands or short windows
  n_delays: 0  # delayed copies of the channels that join each covariance
  delay: 1  # samples from one copy to the next
