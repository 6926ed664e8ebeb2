# @package _global_
# The four weighting rules on MIN2Net and FBMSNet, beside the single-loss baselines.
sweep:
  - >-
    recipe=alphagrad dataset=bci_iv_2a,smr_bci,openbmi,high_gamma
    protocol=subject_dependent,subject_independent model=min2net_v2,fbmsnet
    loss=alphagrad,adamt,gradapprox
  - >-
    recipe=alphagrad dataset=bci_iv_2a,smr_bci,openbmi,high_gamma
    protocol=subject_dependent,subject_independent model=min2net_v2,fbmsnet loss=fixed
    loss.beta2=1.0
  - >-
    recipe=alphagrad dataset=bci_iv_2a,smr_bci,openbmi,high_gamma
    protocol=subject_dependent,subject_independent model=eegnet,deep_convnet,fbcnet loss=fixed
