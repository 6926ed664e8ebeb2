# What the report calls config files and papers, and what it says of a paper's figures.
datasets:
  bci_iii_iva: BCI Competition III IVa
  bci_iv_2a: BCI Competition IV 2a
  bci_iv_2a_4class: BCI Competition IV 2a
  bci_iv_2b: BCI Competition IV 2b
  cho2017: Cho2017
  high_gamma: High-Gamma
  kaya2018: Kaya2018
  ofner2017: Ofner2017
  openbmi: OpenBMI
  openbmi_3class: OpenBMI
  p300: BNCI 009-2014
  physionet: PhysioNet
  physionet_fists_feet: PhysioNet
  smr_bci: SMR-BCI
  stieger2021: Stieger2021
experiments:
  min2net_latent: MIN2Net by latent size
  min2net_beta_grid: MIN2Net by loss weights
  min2net_margin: MIN2Net by triplet margin
  min2net_baselines: MIN2Net, its ablations and baselines
  alphagrad: Rules that weight the losses
  eegsym: EEGSym and baselines
  wmb: WMB and baselines
  wmb_structure: Multi-branch structures
  wmb_pruning: WMB by width and kept branches
  sfcnn: The spatial-frequency CNN and baselines
loss_rules:
  alphagrad: AlphaGrad
  adamt: AdaMT
  gradapprox: GradApprox
papers:
  min2net: 'the MIN2Net paper ("MIN2Net: End-to-End Multi-Task Learning for Subject-Independent
    Motor Imagery EEG Classification")'
  alphagrad: 'the AlphaGrad paper ("AlphaGrad: Normalized Gradient Descent for Adaptive Multi-loss
    Functions in EEG-based Motor Imagery Classification")'
  wmb: the WMB paper (Wang, Jiang, Gan and Wang)
  eegsym: 'the EEGSym paper ("EEGSym: Overcoming Inter-subject Variability in Motor Imagery Based
    BCIs with Deep Learning")'
  sfcnn: 'the spatial-frequency CNN paper (Miao, Hu, Yin and Zhang, "Spatial-Frequency Feature
    Learning and Classification of Motor Imagery EEG Based on Deep Convolution Neural Network")'
# What `mibench published NAME` prints: a paper, and its tables in scores.csv. Each is an experiment.
tables:
  min2net_baselines: [min2net, [Table V, Table IV, Table VII]]
  min2net_beta_grid: [min2net, [Table S3, Table S4]]
  min2net_latent: [min2net, [latent-size table]]
  min2net_margin: [min2net, [margin table]]
  wmb: [wmb, [Table I, Table II, Table III]]
  wmb_pruning: [wmb, [Table V]]
  eegsym: [eegsym, [abstract]]
  sfcnn: [sfcnn, [text]]
paper_notes:
  min2net: That paper averages over subjects and folds, so its SD may not be comparable.
chosen_on_test:
  settings: '† Chosen on test data: the MIN2Net paper''s loss weights, margin and latent size
    appear to be picked from its tables of test scores.'
  epoch: '† Chosen on test data: the WMB paper''s code keeps the epoch with the best test accuracy,
    and its baselines presumably do too. Ours are chosen on validation data.'
