# @package _global_
# Common spatial patterns, followed by a classifier such as LDA.
defaults:
  - override /recipe: standard
family: csp
model:
  _target_: mibench.models.classical.CSP
  n_filters: 2
  classifier: lda
  order: alternate
  trace_norm: true
