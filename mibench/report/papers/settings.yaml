# Written by scripts/freeze_papers.py.
model=cnn_lstm recipe=wmb:
  model: {_target_: mibench.models.cnn_lstm.CNNLSTM, n_filters: 40, hidden: 64, frame: 25, dropout: 0.5,
    weights: null}
  preprocess: &id014
    channels: [FC3, FC4, C3, Cz, C4, CP3, CP4]
    tmax: 4.0
    sfreq: 250.0
    band: [0.5, 100.0]
    order: 3
    causal: true
    continuous: true
  trainer: &id015 {weight_decay: 0.0005, patience: 30}
  finetune: &id016 {max_epochs: 200, lr: 0.001}
  protocol: &id001 {name: subject_dependent, n_folds: 5, seed: 42, purge: false}
  dataset: &id002
    _target_: mibench.data.simulated.Simulated
    n_subjects: 4
    n_trials: 200
    n_classes: 2
    effect: 0.8
    gaze: 0.0
    sfreq: 128
    ch_names: [FC5, FC3, FC1, FC2, FC4, FC6, C5, C3, C1, Cz, C2, C4, C6, CP5, CP3, CP1, CPz, CP2,
      CP4, CP6, F7, F3, T7, P7, P3, O1, Pz, F8, F4, T8, P8, P4, O2]
    seed: 0
model=deep_convnet recipe=alphagrad:
  model: {_target_: mibench.models.deep_convnet.DeepConvNet, kernel: 5, pool: 2, dropout: 0.5, head_dropout: 0.5,
    bias: true, conv_norm: 2.0, head_norm: 0.25, weights: null}
  preprocess: &id025
    channels: [FC3, FC4, C3, Cz, C4, CP3, CP4]
    tmax: 4.0
  trainer: &id026 {max_epochs: 101, min_epochs: 51, batch_size: 10, lr: 0.01, min_lr: 0.0001, plateau_patience: 6,
    monitor: accuracy, ties: first}
  protocol: *id001
  dataset: *id002
model=deep_convnet recipe=min2net dataset=bci_iv_2a protocol=subject_dependent:
  model: &id003 {_target_: mibench.models.deep_convnet.DeepConvNet, kernel: 5, pool: 2, dropout: 0.5,
    head_dropout: 0.5, bias: true, conv_norm: 2.0, head_norm: 0.5, weights: null}
  preprocess: &id004
    channels: [FC3, FC1, FCz, FC2, FC4, C5, C3, C1, Cz, C2, C4, C6, CP3, CP1, CPz, CP2, CP4, P1, Pz,
      P2]
    tmax: 4.0
  loss: &id005 {class_weights: true}
  trainer: &id007 {batch_size: 10, shuffle: false, lr: 0.01, min_lr: 0.0001}
  protocol: *id001
  dataset: &id006
    _target_: mibench.data.public.Public
    name: BNCI2014_001
    classes: [left_hand, right_hand]
    test_sessions: [1test]
    test_runs: null
    cue: 2.0
    scale: 1.0
model=deep_convnet recipe=min2net dataset=bci_iv_2a protocol=subject_independent:
  model: *id003
  preprocess: *id004
  loss: *id005
  trainer: &id009 {batch_size: 100, shuffle: false, lr: 0.01, min_lr: 0.0001}
  protocol: &id010 {name: subject_independent, n_folds: 5, seed: 42, purge: false}
  dataset: *id006
model=deep_convnet recipe=min2net dataset=openbmi protocol=subject_dependent:
  model: *id003
  preprocess: &id008 {channels: sensorimotor, tmax: 4.0}
  loss: *id005
  trainer: *id007
  protocol: *id001
  dataset: &id011
    _target_: mibench.data.public.Public
    name: Lee2019_MI
    arguments: {test_run: true}
    classes: [right_hand, left_hand]
    test_sessions: null
    test_runs: [4test]
    scale: 1.0
model=deep_convnet recipe=min2net dataset=openbmi protocol=subject_independent:
  model: *id003
  preprocess: *id008
  loss: *id005
  trainer: *id009
  protocol: *id010
  dataset: *id011
model=deep_convnet recipe=min2net dataset=openbmi_3class protocol=subject_independent:
  model: *id003
  preprocess: *id008
  loss: *id005
  trainer: *id009
  protocol: *id010
  dataset: &id029
    _target_: mibench.data.public.OpenBMIWithRest
    name: Lee2019_MI
    arguments: {test_run: true}
    classes: [right_hand, left_hand, rest]
    test_sessions: null
    test_runs: [4test]
    scale: 1.0
model=deep_convnet recipe=min2net dataset=smr_bci protocol=subject_dependent:
  model: *id003
  preprocess: &id012 {tmin: 1.0, tmax: 5.0}
  loss: *id005
  trainer: *id007
  protocol: *id001
  dataset: &id013
    _target_: mibench.data.public.Public
    name: BNCI2014_002
    classes: [right_hand, feet]
    test_sessions: null
    test_runs: [5test, 6test, 7test]
    cue: 3.0
    ch_names: [FCC3, FCCz, FCC4, C5h, C3, C3h, C1h, Cz, C2h, C4h, C4, C6h, CCP3, CCPz, CCP4]
    scale: 1.0
model=deep_convnet recipe=min2net dataset=smr_bci protocol=subject_independent:
  model: *id003
  preprocess: *id012
  loss: *id005
  trainer: *id009
  protocol: *id010
  dataset: *id013
model=deep_convnet recipe=wmb:
  model: &id017 {_target_: mibench.models.deep_convnet.DeepConvNet, kernel: 10, pool: 3, dropout: 0.5,
    head_dropout: 0.0, bias: false, conv_norm: null, head_norm: null, weights: null}
  preprocess: *id014
  trainer: *id015
  finetune: *id016
  protocol: *id001
  dataset: *id002
model=deep_convnet recipe=wmb dataset=bci_iv_2a_4class protocol=subject_dependent:
  model: *id017
  preprocess: &id019
    tmin: -0.25
    tmax: 4.25
    sfreq: 250.0
    band: [0.5, 100.0]
    order: 3
    causal: true
    continuous: true
  trainer: *id015
  finetune: *id016
  protocol: *id001
  dataset: &id020
    _target_: mibench.data.public.Public
    name: BNCI2014_001
    classes: [left_hand, right_hand, feet, tongue]
    test_sessions: [1test]
    test_runs: null
    cue: 2.0
    scale: 1.0
model=deep_convnet recipe=wmb dataset=bci_iv_2b protocol=subject_dependent:
  model: *id017
  preprocess: &id021
    channels: [C3, Cz, C4]
    tmin: -0.5
    tmax: 4.0
    sfreq: 250.0
    band: null
    order: 3
    causal: true
    continuous: true
  trainer: *id015
  finetune: *id016
  protocol: *id001
  dataset: &id022
    _target_: mibench.data.public.Public
    name: BNCI2014_004
    classes: [left_hand, right_hand]
    test_sessions: [3test, 4test]
    test_runs: null
    cue: 3.0
    scale: 1.0
model=deep_convnet recipe=wmb dataset=high_gamma protocol=subject_dependent:
  model: *id017
  preprocess: &id023
    channels: [FC5, FC3, FC1, FCz, FC2, FC4, FC6, C5, C3, C1, C2, C4, C6, CP5, CP3, CP1, CPz, CP2,
      CP4, CP6, FFC5h, FFC3h, FFC1h, FFC2h, FFC4h, FFC6h, FCC5h, FCC3h, FCC1h, FCC2h, FCC4h, FCC6h,
      CCP5h, CCP3h, CCP1h, CCP2h, CCP4h, CCP6h, CPP5h, CPP3h, CPP1h, CPP2h, CPP4h, CPP6h]
    tmin: -0.5
    tmax: 4.0
    sfreq: 250.0
    band: [0.5, 100.0]
    order: 3
    causal: true
    continuous: true
  trainer: *id015
  finetune: *id016
  protocol: *id001
  dataset: &id024
    _target_: mibench.data.public.Public
    name: Schirrmeister2017
    arguments: {return_all_modalities: true}
    classes: [left_hand, right_hand, feet, rest]
    test_sessions: null
    test_runs: [1test]
    scale: 1.0
model=eeg_tcnet recipe=wmb:
  model: &id018 {_target_: mibench.models.eeg_tcnet.EEGTCNet, f1: 16, width: 0.5, dropout: 0.2, tcn_maps: 12,
    tcn_dropout: 0.3, weights: null}
  preprocess: *id014
  trainer: *id015
  finetune: *id016
  protocol: *id001
  dataset: *id002
model=eeg_tcnet recipe=wmb dataset=bci_iv_2a_4class protocol=subject_dependent:
  model: *id018
  preprocess: *id019
  trainer: *id015
  finetune: *id016
  protocol: *id001
  dataset: *id020
model=eeg_tcnet recipe=wmb dataset=bci_iv_2b protocol=subject_dependent:
  model: *id018
  preprocess: *id021
  trainer: *id015
  finetune: *id016
  protocol: *id001
  dataset: *id022
model=eeg_tcnet recipe=wmb dataset=high_gamma protocol=subject_dependent:
  model: *id018
  preprocess: *id023
  trainer: *id015
  finetune: *id016
  protocol: *id001
  dataset: *id024
model=eegnet recipe=alphagrad:
  model: &id027
    _target_: mibench.models.eegnet.EEGNet
    f1: 8
    width: 1.0
    depth: 2
    kernels: [200, 50]
    pools: [4, 8]
    padding: same
    dropout: 0.5
    head_norm: 0.25
    momentum: 0.01
    weights: null
  preprocess: *id025
  trainer: *id026
  protocol: *id001
  dataset: *id002
model=eegnet recipe=min2net dataset=bci_iv_2a protocol=subject_dependent:
  model: *id027
  preprocess: *id004
  loss: *id005
  trainer: *id007
  protocol: *id001
  dataset: *id006
model=eegnet recipe=min2net dataset=bci_iv_2a protocol=subject_independent:
  model: &id028
    _target_: mibench.models.eegnet.EEGNet
    f1: 8
    width: 1.0
    depth: 2
    kernels: [200, 50]
    pools: [4, 8]
    padding: same
    dropout: 0.25
    head_norm: 0.25
    momentum: 0.01
    weights: null
  preprocess: *id004
  loss: *id005
  trainer: *id009
  protocol: *id010
  dataset: *id006
model=eegnet recipe=min2net dataset=openbmi protocol=subject_dependent:
  model: *id027
  preprocess: *id008
  loss: *id005
  trainer: *id007
  protocol: *id001
  dataset: *id011
model=eegnet recipe=min2net dataset=openbmi protocol=subject_independent:
  model: *id028
  preprocess: *id008
  loss: *id005
  trainer: *id009
  protocol: *id010
  dataset: *id011
model=eegnet recipe=min2net dataset=openbmi_3class protocol=subject_independent:
  model: *id028
  preprocess: *id008
  loss: *id005
  trainer: *id009
  protocol: *id010
  dataset: *id029
model=eegnet recipe=min2net dataset=smr_bci protocol=subject_dependent:
  model: *id027
  preprocess: *id012
  loss: *id005
  trainer: *id007
  protocol: *id001
  dataset: *id013
model=eegnet recipe=min2net dataset=smr_bci protocol=subject_independent:
  model: *id028
  preprocess: *id012
  loss: *id005
  trainer: *id009
  protocol: *id010
  dataset: *id013
model=eegnet recipe=wmb:
  model: &id030
    _target_: mibench.models.eegnet.EEGNet
    f1: 16
    width: 1.0
    depth: 2
    kernels: [64, 16]
    pools: [8, 8]
    padding: half
    dropout: 0.25
    head_norm: 0.5
    momentum: 0.01
    weights: null
  preprocess: *id014
  trainer: *id015
  finetune: *id016
  protocol: *id001
  dataset: *id002
model=eegnet recipe=wmb dataset=bci_iv_2a_4class protocol=subject_dependent:
  model: *id030
  preprocess: *id019
  trainer: *id015
  finetune: *id016
  protocol: *id001
  dataset: *id020
model=eegnet recipe=wmb dataset=bci_iv_2b protocol=subject_dependent:
  model: *id030
  preprocess: *id021
  trainer: *id015
  finetune: *id016
  protocol: *id001
  dataset: *id022
model=eegnet recipe=wmb dataset=high_gamma protocol=subject_dependent:
  model: *id030
  preprocess: *id023
  trainer: *id015
  finetune: *id016
  protocol: *id001
  dataset: *id024
model=fbcnet recipe=alphagrad:
  model: &id031 {_target_: mibench.models.fbcnet.FBCNet, depth: 32, n_windows: 4, weights: null}
  preprocess: &id038
    channels: [FC3, FC4, C3, Cz, C4, CP3, CP4]
    tmax: 4.0
    band: null
  trainer: {max_epochs: 101, min_epochs: 51, batch_size: 10, min_lr: 0.0001, plateau_patience: 6,
    monitor: accuracy, ties: first}
  protocol: *id001
  dataset: *id002
model=fbcnet recipe=wmb:
  model: *id031
  preprocess:
    channels: [FC3, FC4, C3, Cz, C4, CP3, CP4]
    tmax: 4.0
    sfreq: 250.0
    band: null
    order: 3
    causal: true
    continuous: true
  trainer: *id015
  finetune: *id016
  protocol: *id001
  dataset: *id002
model=fbcsp recipe=min2net dataset=bci_iv_2a protocol=subject_dependent:
  model: &id032 {_target_: mibench.models.classical.FBCSP, fmin: 4, fmax: 40, band_width: 4, n_filters: 4,
    n_features: 8, classifier: svm}
  preprocess: &id033
    channels: [FC3, FC1, FCz, FC2, FC4, C5, C3, C1, Cz, C2, C4, C6, CP3, CP1, CPz, CP2, CP4, P1, Pz,
      P2]
    tmax: 4.0
    band: null
  loss: *id005
  trainer: &id034 {batch_size: 10, shuffle: false, schedule: plateau, min_lr: 0.0001}
  protocol: *id001
  dataset: *id006
model=fbcsp recipe=min2net dataset=bci_iv_2a protocol=subject_independent:
  model: *id032
  preprocess: *id033
  loss: *id005
  trainer: &id036 {batch_size: 100, shuffle: false, schedule: plateau, min_lr: 0.0001}
  protocol: *id010
  dataset: *id006
model=fbcsp recipe=min2net dataset=openbmi protocol=subject_dependent:
  model: *id032
  preprocess: &id035 {channels: sensorimotor, tmax: 4.0, band: null}
  loss: *id005
  trainer: *id034
  protocol: *id001
  dataset: *id011
model=fbcsp recipe=min2net dataset=openbmi protocol=subject_independent:
  model: *id032
  preprocess: *id035
  loss: *id005
  trainer: *id036
  protocol: *id010
  dataset: *id011
model=fbcsp recipe=min2net dataset=openbmi_3class protocol=subject_independent:
  model: *id032
  preprocess: *id035
  loss: *id005
  trainer: *id036
  protocol: *id010
  dataset: *id029
model=fbcsp recipe=min2net dataset=smr_bci protocol=subject_dependent:
  model: *id032
  preprocess: &id037 {tmin: 1.0, tmax: 5.0, band: null}
  loss: *id005
  trainer: *id034
  protocol: *id001
  dataset: *id013
model=fbcsp recipe=min2net dataset=smr_bci protocol=subject_independent:
  model: *id032
  preprocess: *id037
  loss: *id005
  trainer: *id036
  protocol: *id010
  dataset: *id013
model=fbmsnet recipe=alphagrad:
  model: {_target_: mibench.models.fbmsnet.FBMSNet, depth: 8, n_windows: 4, latent_layer: false, weights: null}
  preprocess: *id038
  loss: {beta2: 0.0005, warmup_epochs: 5}
  trainer: &id041 {max_epochs: 101, min_epochs: 51, batch_size: 10, schedule: plateau, min_lr: 0.0001,
    plateau_patience: 6, monitor: accuracy, ties: first}
  protocol: *id001
  dataset: *id002
model=incep_eegnet recipe=wmb:
  model: {_target_: mibench.models.incep_eegnet.IncepEEGNet, f1: 64, dropout: 0.5, weights: null}
  preprocess: *id014
  trainer: *id015
  finetune: *id016
  protocol: *id001
  dataset: *id002
model=min2net recipe=min2net:
  model: &id039 {_target_: mibench.models.min2net.MIN2Net, latent_dim: null, margin: 1.0, weights: null}
  preprocess: *id025
  loss: &id040 {beta1: 0.5, beta2: 0.5, class_weights: true}
  trainer: *id034
  protocol: *id001
  dataset: *id002
model=min2net recipe=min2net dataset=bci_iv_2a protocol=subject_dependent:
  model: {_target_: mibench.models.min2net.MIN2Net, latent_dim: null, margin: 100.0, weights: null}
  preprocess: *id004
  loss: {beta2: 0.1, class_weights: true}
  trainer: *id034
  protocol: *id001
  dataset: *id006
model=min2net recipe=min2net dataset=bci_iv_2a protocol=subject_independent:
  model: *id039
  preprocess: *id004
  loss: {beta1: 0.5, beta2: 0.1, class_weights: true}
  trainer: *id036
  protocol: *id010
  dataset: *id006
model=min2net recipe=min2net dataset=openbmi protocol=subject_dependent:
  model: *id039
  preprocess: *id008
  loss: *id040
  trainer: *id034
  protocol: *id001
  dataset: *id011
model=min2net recipe=min2net dataset=openbmi protocol=subject_independent:
  model: *id039
  preprocess: *id008
  loss: *id040
  trainer: *id036
  protocol: *id010
  dataset: *id011
model=min2net recipe=min2net dataset=openbmi_3class protocol=subject_independent:
  model: *id039
  preprocess: *id008
  loss: *id040
  trainer: {batch_size: 100, shuffle: false, lr: 0.0001, schedule: plateau, min_lr: 1.0e-05}
  protocol: *id010
  dataset: *id029
model=min2net recipe=min2net dataset=smr_bci protocol=subject_dependent:
  model: *id039
  preprocess: *id012
  loss: {beta1: 0.1, beta2: 0.1, class_weights: true}
  trainer: *id034
  protocol: *id001
  dataset: *id013
model=min2net recipe=min2net dataset=smr_bci protocol=subject_independent:
  model: *id039
  preprocess: *id012
  loss: {beta1: 0.1, beta3: 0.1, class_weights: true}
  trainer: *id036
  protocol: *id010
  dataset: *id013
model=min2net_v2 recipe=alphagrad:
  model: {_target_: mibench.models.min2net.MIN2NetV2, latent_dim: null, margin: 1.0, weights: null}
  preprocess: *id025
  trainer: *id041
  protocol: *id001
  dataset: *id002
model=msfbcnn recipe=wmb:
  model: &id042 {_target_: mibench.models.msfbcnn.MSFBCNN, n_filters: 40, dropout: 0.5, weights: null}
  preprocess: *id014
  trainer: *id015
  finetune: *id016
  protocol: *id001
  dataset: *id002
model=msfbcnn recipe=wmb dataset=bci_iv_2a_4class protocol=subject_dependent:
  model: *id042
  preprocess: *id019
  trainer: *id015
  finetune: *id016
  protocol: *id001
  dataset: *id020
model=msfbcnn recipe=wmb dataset=bci_iv_2b protocol=subject_dependent:
  model: *id042
  preprocess: *id021
  trainer: *id015
  finetune: *id016
  protocol: *id001
  dataset: *id022
model=msfbcnn recipe=wmb dataset=high_gamma protocol=subject_dependent:
  model: *id042
  preprocess: *id023
  trainer: *id015
  finetune: *id016
  protocol: *id001
  dataset: *id024
model=resnet recipe=wmb:
  model: &id043 {_target_: mibench.models.resnet.ResNet, n_filters: 48, weights: null}
  preprocess: *id014
  trainer: *id015
  finetune: *id016
  protocol: *id001
  dataset: *id002
model=resnet recipe=wmb dataset=bci_iv_2a_4class protocol=subject_dependent:
  model: *id043
  preprocess: *id019
  trainer: *id015
  finetune: *id016
  protocol: *id001
  dataset: *id020
model=resnet recipe=wmb dataset=bci_iv_2b protocol=subject_dependent:
  model: *id043
  preprocess: *id021
  trainer: *id015
  finetune: *id016
  protocol: *id001
  dataset: *id022
model=resnet recipe=wmb dataset=high_gamma protocol=subject_dependent:
  model: *id043
  preprocess: *id023
  trainer: *id015
  finetune: *id016
  protocol: *id001
  dataset: *id024
model=sccnet recipe=wmb:
  model: &id044 {_target_: mibench.models.sccnet.SCCNet, kernel: 12, pool: 62, stride: 12, dropout: 0.5,
    weights: null}
  preprocess: *id014
  trainer: *id015
  finetune: *id016
  protocol: *id001
  dataset: *id002
model=sccnet recipe=wmb dataset=bci_iv_2a_4class protocol=subject_dependent:
  model: *id044
  preprocess: *id019
  trainer: *id015
  finetune: *id016
  protocol: *id001
  dataset: *id020
model=sccnet recipe=wmb dataset=bci_iv_2b protocol=subject_dependent:
  model: *id044
  preprocess: *id021
  trainer: *id015
  finetune: *id016
  protocol: *id001
  dataset: *id022
model=sccnet recipe=wmb dataset=high_gamma protocol=subject_dependent:
  model: *id044
  preprocess: *id023
  trainer: *id015
  finetune: *id016
  protocol: *id001
  dataset: *id024
model=shallow_convnet recipe=wmb:
  model: &id045 {_target_: mibench.models.shallow_convnet.ShallowConvNet, n_filters: 40, kernel: 25,
    pool: 75, stride: 15, dropout: 0.5, weights: null}
  preprocess: *id014
  trainer: *id015
  finetune: *id016
  protocol: *id001
  dataset: *id002
model=shallow_convnet recipe=wmb dataset=bci_iv_2a_4class protocol=subject_dependent:
  model: *id045
  preprocess: *id019
  trainer: *id015
  finetune: *id016
  protocol: *id001
  dataset: *id020
model=shallow_convnet recipe=wmb dataset=bci_iv_2b protocol=subject_dependent:
  model: *id045
  preprocess: *id021
  trainer: *id015
  finetune: *id016
  protocol: *id001
  dataset: *id022
model=shallow_convnet recipe=wmb dataset=high_gamma protocol=subject_dependent:
  model: *id045
  preprocess: *id023
  trainer: *id015
  finetune: *id016
  protocol: *id001
  dataset: *id024
model=wmb recipe=wmb:
  model: &id046 {_target_: mibench.models.wmb.WMB, backbone: eegnet, weighted: true, keep: null, f1: null,
    width: null, backbone_args: null, weights: null}
  preprocess: *id014
  trainer: &id047 {max_epochs: 800, batch_size: 576, balanced: true, lr: 0.01, weight_decay: 0.0005,
    schedule: inverse, monitor: accuracy, patience: 160}
  finetune: &id048 {max_epochs: 800, lr: 0.001}
  protocol: &id049 {name: multi_source, validation_size: 0.2, seed: 42, purge: false}
  dataset: *id002
model=wmb recipe=wmb dataset=bci_iv_2a_4class protocol=multi_source:
  model: *id046
  preprocess: *id019
  trainer: *id047
  finetune: *id048
  protocol: *id049
  dataset: *id020
model=wmb recipe=wmb dataset=bci_iv_2b protocol=multi_source:
  model: *id046
  preprocess: *id021
  trainer: *id047
  finetune: *id048
  protocol: *id049
  dataset: *id022
model=wmb recipe=wmb dataset=high_gamma protocol=multi_source:
  model: *id046
  preprocess: *id023
  trainer: {max_epochs: 800, batch_size: 576, balanced: true, lr: 0.01, weight_decay: 0.0005, schedule: inverse,
    monitor: accuracy, patience: 80}
  finetune: *id048
  protocol: *id049
  dataset: *id024
