# @package _global_
# EEGSym and three baselines with 8 and 16 electrodes, each pre-trained on the other datasets.
sweep:
  - >-
    recipe=eegsym protocol=transfer dataset=physionet,openbmi,kaya2018,stieger2021
    preprocess.channels=eegsym8,eegsym16 model=eegsym,shallow_convnet,deep_convnet,eegnet
