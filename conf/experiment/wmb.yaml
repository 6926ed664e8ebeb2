# @package _global_
# The multi-branch paper's Tables I-III: WMB_EEGNet against the single-subject baselines.
sweep:
  - >-
    recipe=wmb dataset=bci_iv_2a_4class,bci_iv_2b,high_gamma protocol=subject_dependent folds=[0]
    model=fbcsp model.classifier=svm,lda
  - >-
    recipe=wmb dataset=bci_iv_2a_4class,bci_iv_2b,high_gamma protocol=subject_dependent folds=[0]
    model=shallow_convnet,deep_convnet,resnet,msfbcnn,eegnet,eeg_tcnet,sccnet,incep_eegnet,cnn_lstm,fbcnet
  - recipe=wmb dataset=bci_iv_2a_4class,bci_iv_2b,high_gamma protocol=multi_source model=wmb
