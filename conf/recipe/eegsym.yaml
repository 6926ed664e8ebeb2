# @package _global_
# The EEGSym paper: 3 s at 128 Hz, an average reference, z-scored trials and its augmentation.
preprocess:
  tmin: 0
  tmax: 3
  sfreq: 128
  band: null
  notch: ${line_freq}
  average_reference: true
  zscore: true
trainer:
  max_epochs: 500
  batch_size: ${own_or_pooled:32,256}
  lr: 1e-3
  patience: 25
  min_delta: 0.001
finetune:
  head_epochs: ${trainer.max_epochs}
  max_epochs: ${trainer.max_epochs}
  lr: 1e-4
  batch_size: 32
augment:
  eegsym: 0.75
