# @package _global_
# MIN2Net's table of triplet margins.
sweep:
  - >-
    model=min2net dataset=bci_iv_2a,smr_bci,openbmi protocol=subject_dependent,subject_independent
    model.margin=0.1,0.5,1.0,5.0,10.0,100.0
