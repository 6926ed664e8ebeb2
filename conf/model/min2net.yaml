# @package _global_
# MIN2Net: an autoencoder with metric learning and classification on its latent vector.
defaults:
  - override /recipe: min2net
family: min2net
model:
  _target_: mibench.models.min2net.MIN2Net
  latent_dim: null
  margin: 1.0
  weights: null
loss:
  beta1: 0.5
  beta2: 0.5
  beta3: 1.0
