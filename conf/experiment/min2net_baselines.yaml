# @package _global_
# MIN2Net against its baselines, and without its triplet loss or its decoder.
sweep:
  - >-
    dataset=bci_iv_2a,smr_bci,openbmi protocol=subject_dependent,subject_independent
    model=fbcsp,deep_convnet,eegnet,min2net
  - >-
    dataset=bci_iv_2a,smr_bci,openbmi protocol=subject_dependent,subject_independent model=min2net
    loss.beta2=0
  - >-
    dataset=bci_iv_2a,smr_bci,openbmi protocol=subject_dependent,subject_independent model=min2net
    loss.beta1=0
