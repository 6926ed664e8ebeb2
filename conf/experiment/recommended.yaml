# @package _global_
# One recipe for any dataset; docs/results.md has its scores and how it was chosen.
defaults:
  - override /model: eegnet
  - override /recipe: standard
preprocess:
  sfreq: 64
  band: [8, 30]
  align: euclidean
model:
  kernels: [32, 8]
  pools: [8, 4]
  dropout: 0.25
  head_norm: 0.5
  momentum: 0.1
trainer:
  batch_size: ${own_or_pooled:32,64}
  lr: 3e-3
  max_epochs: ${own_or_pooled:200,60}
  patience: ${own_or_pooled:30,8}
  average_epochs: 5
augment:
  mirror: 0.5
  recombine: 0.5
finetune:
  enabled: ${one_of:${protocol.name},multi_source,transfer}
  pretrain_on_target: true
  lr: 1e-3
  max_epochs: 30
ensemble:
  folds: 2
  also:
    - _target_: mibench.models.classical.TangentSpace
      classifier: tuned_logistic
      bands: [[8, 11], [11, 14], [14, 19], [19, 24], [24, 30]]
      n_windows: 4
      shrinkage: 0.5
