# @package _global_
# Your own recordings, from the folder or file in dataset.path.
family: files
line_freq: 50  # Hz of the mains; state 60 if that is where they were recorded
dataset:
  _target_: mibench.data.files.Files
  path: ???
  pattern: null
  task: null
  reader: null
  events: null
  test_sessions: null
  test_share: 0.2
  sfreq: null
  ch_names: null
  unit: null
  tmin: null
  axes: null
  signals: null
  labels: null
  onsets: null
  onset_unit: null
  cue_delay: null
  event_file: null
  stream: null
  subject_column: null
  session_column: null
  encoding: null
  max_gb: 4.0
