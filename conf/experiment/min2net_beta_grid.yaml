# @package _global_
# MIN2Net's 27 loss weightings, at margin 1. Add protocol=subject_independent for the other table.
sweep:
  - >-
    model=min2net dataset=openbmi model.margin=1.0 loss.beta1=0.1,0.5,1.0 loss.beta2=0.1,0.5,1.0
    loss.beta3=0.1,0.5,1.0
