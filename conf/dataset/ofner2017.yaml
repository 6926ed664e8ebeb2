# @package _global_
# Ofner's upper-limb set: six imagined movements of the right arm, and rest; 15 subjects.
family: ofner2017
line_freq: 50
dataset:
  _target_: mibench.data.public.Public
  name: Ofner2017
  arguments: {executed: false}
  classes: [right_elbow_flexion, right_elbow_extension, right_supination, right_pronation,
            right_hand_close, right_hand_open, rest]
  test_sessions: null
  test_runs: [8, 9]  # the last two of ten
  n_subjects: 15
  n_trials: 420
  scale: 1.0
  folders: [MNE-upperlimb-data/zenodo/834976]
  patterns:
    - motorimagination_subject{subject}_run1.gdf
    - motorimagination_subject{subject}_run2.gdf
    - motorimagination_subject{subject}_run3.gdf
    - motorimagination_subject{subject}_run4.gdf
    - motorimagination_subject{subject}_run5.gdf
    - motorimagination_subject{subject}_run6.gdf
    - motorimagination_subject{subject}_run7.gdf
    - motorimagination_subject{subject}_run8.gdf
    - motorimagination_subject{subject}_run9.gdf
    - motorimagination_subject{subject}_run10.gdf
  patterns_by_argument:
    executed:
      - motorexecution_subject{subject}_run1.gdf
      - motorexecution_subject{subject}_run2.gdf
      - motorexecution_subject{subject}_run3.gdf
      - motorexecution_subject{subject}_run4.gdf
      - motorexecution_subject{subject}_run5.gdf
      - motorexecution_subject{subject}_run6.gdf
      - motorexecution_subject{subject}_run7.gdf
      - motorexecution_subject{subject}_run8.gdf
      - motorexecution_subject{subject}_run9.gdf
      - motorexecution_subject{subject}_run10.gdf
  nominal: {n_train: 48, n_test: 12, n_sessions: 1, n_chans: 61}  # trials of each class
  megabytes: 900
  url: https://zenodo.org/record/834976/files
  nemar_id: nm000173
  keep_files: true  # false: delete each subject's download once it is prepared
  notes: ["Ofner2017: MOABB replaces the samples that the files lack with zeros."]
  citation: >-
    Ofner et al. (2017). Upper limb movements can be decoded from the time-domain of low-frequency
    EEG. doi:10.1371/journal.pone.0182578
  licence: CC BY 4.0
preprocess:
  edges: wrap
  channels: null  # all 61
  tmin: 0.0
  tmax: 3.0
  bad_trials: drop  # those that the zeros leave flat; each is reported
