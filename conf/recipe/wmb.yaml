# @package _global_
# The weighted multi-branch paper: 0.5-100 Hz at 250 Hz. Pooled subjects train as published; for one
# subject alone the paper gives no recipe.
preprocess:
  sfreq: 250
  band: [0.5, 100]
  order: 3
  causal: true
  continuous: true
trainer:
  max_epochs: ${own_or_pooled:200,800}
  batch_size: ${own_or_pooled:32,576}
  balanced: ${own_or_pooled:false,true}
  lr: ${own_or_pooled:1e-3,1e-2}
  schedule: ${own_or_pooled:constant,inverse}
  weight_decay: 5e-4
  monitor: ${own_or_pooled:loss,accuracy}
  patience: ${own_or_pooled:30,160}
finetune:
  max_epochs: ${trainer.max_epochs}
  lr: 1e-3
