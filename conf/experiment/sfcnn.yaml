# @package _global_
# The spatial-frequency CNNs against CSP: in trial order (260/10/10), and in ten folds.
sweep:
  - >-
    recipe=sfcnn dataset=bci_iii_iva protocol=holdout protocol.test_size=10
    protocol.validation_size=10 model=sfcnn
  - >-
    recipe=sfcnn dataset=bci_iii_iva protocol=holdout protocol.test_size=10
    protocol.validation_size=10 model=csp model.classifier=lda,svm,logistic
  - recipe=sfcnn dataset=bci_iii_iva protocol=kfold model=sfcnn_deep,fbcsp,sfbcsp
  - recipe=sfcnn dataset=bci_iii_iva protocol=kfold model=csp model.classifier=svm
