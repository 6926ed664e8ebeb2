# @package _global_
# Each backbone alone, on pooled subjects (SB), with equal branches (AMB) and weighted ones (WMB).
sweep:
  - >-
    recipe=wmb dataset=bci_iv_2a_4class protocol=subject_dependent folds=[0]
    model=eegnet,shallow_convnet,deep_convnet,resnet,msfbcnn,eeg_tcnet
  - >-
    recipe=wmb dataset=bci_iv_2a_4class protocol=multi_source
    model=eegnet,shallow_convnet,deep_convnet,resnet,msfbcnn,eeg_tcnet
  - >-
    recipe=wmb dataset=bci_iv_2a_4class protocol=multi_source model=wmb
    model.backbone=eegnet,shallow_convnet,deep_convnet,resnet,msfbcnn,eeg_tcnet
    model.weighted=false,true
