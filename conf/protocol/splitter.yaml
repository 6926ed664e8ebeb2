# @package _global_
# The folds of any scikit-learn splitter, within each subject or across subjects.
protocol:
  name: splitter
  cv: null  # such as {_target_: sklearn.model_selection.StratifiedKFold, n_splits: 5}
  groups: null  # run, session or subject, for a splitter that takes groups
  validation_size: 0.2
  seed: 42
  purge: false
validation: if_needed
