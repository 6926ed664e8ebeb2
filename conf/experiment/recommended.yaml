# @package _global_
# One recipe for any dataset; docs/background/results.md has its scores.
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
# A fixed schedule chooses no epoch, so the validation trials train too.
validation: if_needed
trainer:
  batch_size: ${own_or_pooled:32,64}
  lr: 3e-3
  max_epochs: ${own_or_pooled:200,40}
  schedule: cosine
  monitor: last
  patience: null
augment:
  mirror: 0.5
  recombine: 0.5
finetune:
  enabled: ${own_or_pooled:false,${one_of:${protocol.name},multi_source,transfer,calibration}}
  # Not under calibration, whose sizes share the first stage.
  pretrain_on_target: ${one_of:${protocol.name},multi_source}
  lr: 1e-3
  max_epochs: 30
ensemble:
  seeds: 3
