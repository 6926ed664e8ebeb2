# @package _global_
# Each channel's log variance, and then linear discriminant analysis.
defaults:
  - sklearn
model:
  steps:
    - _target_: my_pipeline.MyPipeline
    - _target_: sklearn.discriminant_analysis.LinearDiscriminantAnalysis
