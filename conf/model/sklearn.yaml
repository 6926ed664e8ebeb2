# @package _global_
# A scikit-learn pipeline, from model.steps or from one of MOABB's files as model.pipeline.
defaults:
  - override /recipe: standard
family: sklearn
model:
  _target_: mibench.models.scikit_learn.Pipeline
  steps: null  # such as [{_target_: mne.decoding.CSP}, {_target_: sklearn.svm.SVC, C: 0.5}]
  pipeline: null  # or a MOABB file, which gives the steps, grid, name and references
  params: null  # such as {svc__C: 0.5}; search can choose model.params.svc__C
  param_grid: null  # such as {svc__C: [0.5, 1]}; cross-validated within the training trials
  name: null  # in tables; by default, the names of the steps
  references: null  # the papers to cite
