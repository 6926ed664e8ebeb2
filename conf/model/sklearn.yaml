# @package _global_
# A scikit-learn pipeline, from model.steps or from one of MOABB's files as model.pipeline.
defaults:
  - override /recipe: standard
family: sklearn
model:
  _target_: mibench.models.scikit_learn.Pipeline
  steps: null
  pipeline: null
  params: null
  param_grid: null
  name: null
  references: null
