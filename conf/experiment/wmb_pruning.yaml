# @package _global_
# WMB_EEGNet at five widths, whole and pruned to its best branches.
sweep:
  - recipe=wmb dataset=bci_iv_2a_4class model=wmb model.width=0.5,1.0,1.5,2.0,3.0 model.keep=null,1
  - recipe=wmb dataset=bci_iv_2a_4class model=wmb model.width=1.0 model.keep=2,4
