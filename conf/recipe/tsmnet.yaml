# @package _global_
# TSMNet's authors' code: 4-36 Hz, 50 epochs, batches of ten trials from each of five sessions.
preprocess:
  sfreq: 250
  band: [4, 36]
trainer:
  max_epochs: 50
  batch_size: 50
  weight_decay: 1e-4
  patience: null
