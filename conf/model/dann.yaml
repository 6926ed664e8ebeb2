# @package _global_
# DANN around any backbone. It trains on the unlabelled test signals, so the run is marked.
defaults:
  - override /recipe: standard
family: dann
model:
  _target_: mibench.models.adaptation.DANN
  backbone:  # any network, with its settings: 'model.backbone={_target_:mine.Net,n_filters:8}'
    _target_: mibench.models.eegnet.EEGNet
  n_hidden: 100  # of the discriminator
  gamma: 10.0  # how fast the reversed gradient grows
  weights: null  # or a decoder's folder, to start from
loss:
  weights:
    domain: 1.0
