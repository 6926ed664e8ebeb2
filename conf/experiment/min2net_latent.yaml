# @package _global_
# MIN2Net's table of latent sizes.
sweep:
  - >-
    model=min2net dataset=bci_iv_2a,smr_bci,openbmi protocol=subject_dependent,subject_independent
    model.latent_dim=8,channels,64,256
