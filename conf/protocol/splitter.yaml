# @package _global_
# The folds of any scikit-learn splitter, within each subject or across subjects.
protocol:
  name: splitter
  cv: null
  groups: null
  validation_size: 0.2
  seed: 42
  purge: false
validation: if_needed
