# @package _global_
# BCI Competition III IVa: right hand against foot; subjects aa, al, av, aw and ay; 118 channels.
family: bci_iii_iva
line_freq: 50
dataset:
  _target_: mibench.data.public.CompetitionIVa
  name: BNCI2003_004
  classes: [right_hand, feet]
  test_sessions: null
  test_runs: null
  n_subjects: 5
  n_trials: 280
  cue: -0.01  # MOABB takes MATLAB's positions, which count from 1, as they are
  scale: 0.1  # the files count in steps of 0.1 µV
  true_labels: false  # true: all 280 trials, with the test labels downloaded if they are missing
  folders: [MNE-bnci-data/competition/download/competition_iii/berlin/100Hz]
  patterns:
    - [data_set_IVa_aa_mat.zip]
    - [data_set_IVa_al_mat.zip]
    - [data_set_IVa_av_mat.zip]
    - [data_set_IVa_aw_mat.zip]
    - [data_set_IVa_ay_mat.zip]
  optional_patterns:
    - [true_labels_aa.mat]
    - [true_labels_al.mat]
    - [true_labels_av.mat]
    - [true_labels_aw.mat]
    - [true_labels_ay.mat]
  nominal: {n_train: 56, n_test: 84, n_sessions: 1, n_chans: 118}  # trials of each class
  megabytes: 50
  url: https://www.bbci.de/competition/download/competition_iii/berlin/100Hz
  nemar_id: nm000143
  keep_files: true  # false: delete each subject's download once it is prepared
  citation: >-
    Dornhege et al. (2004). Boosting bit rates in non-invasive EEG single-trial classifications by
    feature combination and multi-class paradigms. doi:10.1109/TBME.2004.827088
  licence: CC BY 4.0
preprocess:
  edges: wrap
  # The spatial-frequency paper uses 49 channels without naming them; these stand in.
  channels: [FFC5, FFC3, FFC1, FFC2, FFC4, FFC6, FC5, FC3, FC1, FCz, FC2, FC4, FC6,
             CFC7, CFC5, CFC3, CFC1, CFC2, CFC4, CFC6, CFC8, C5, C3, C1, Cz, C2, C4, C6,
             CCP7, CCP5, CCP3, CCP1, CCP2, CCP4, CCP6, CCP8, CP5, CP3, CP1, CPz, CP2, CP4, CP6,
             PCP5, PCP3, PCP1, PCP2, PCP4, PCP6]
  tmin: 0.5
  tmax: 2.5
