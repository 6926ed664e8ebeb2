# @package _global_
# Deep CORAL around any backbone. It trains on the unlabelled test signals, so the run is marked.
defaults:
  - override /recipe: standard
family: coral
model:
  _target_: mibench.models.adaptation.CORAL
  backbone:  # any network, with its settings: 'model.backbone={_target_:mine.Net,n_filters:8}'
    _target_: mibench.models.eegnet.EEGNet
  weights: null  # or a decoder's folder, to start from
loss:
  weights:
    domain: 1.0  # weak for EEGNet: see docs/adaptation.md
