# @package _global_
# The weighted multi-branch network, with a branch for each source subject.
defaults:
  - override /recipe: wmb
  - override /protocol: multi_source
family: wmb
model:
  _target_: mibench.models.wmb.WMB
  backbone: eegnet  # or shallow_convnet, deep_convnet, resnet, msfbcnn, eeg_tcnet
  weighted: true  # false: equal weights (AMB)
  keep: null  # prune to this many branches after training
  f1: null
  width: null
  backbone_args: null
  weights: null  # or a decoder's folder, to start from
