# @package _global_
# The paper's tables take all 280 trials a subject; the competition labelled as few as 28.
dataset:
  true_labels: ${one_of:${hydra:runtime.choices.experiment},sfcnn}
