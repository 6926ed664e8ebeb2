# @package _global_
# Your own recordings; see docs/own-data.md.
family: files
line_freq: 50  # Hz of the mains; state 60 if that is where they were recorded
dataset:
  _target_: mibench.data.files.Files
  path: ???            # a folder of recordings, a BIDS tree, or one file
  pattern: null        # names below path, of {subject}, {session}, {run}, {label}, {subject:2}, *, [24]
  task: null           # BIDS: which task, if there are several
  reader: null         # your own function from a path to an MNE Raw, Epochs or list, as my_module.read
  events: null         # classes and their events or labels, as in {left:T1,right:[T2,3]}
  test_sessions: null  # the test part; default: each subject's last session
  test_share: 0.2      # with one session, the last trials are the test part
  sfreq: null          # Hz, for files that do not state it
  ch_names: null       # every channel, in the file's order
  unit: null           # V, mV, uV, nV or microvolts per count; default: the file's own, or uV
  tmin: null           # epochs: seconds from the cue to the first sample; default: the file's, or 0
  axes: null           # arrays: their order, as in [time,channels,trials]; default: inferred
  signals: null        # the variable, variables (one a class) columns or channels that hold the EEG
  labels: null         # the variable, column, channel, stream or state that holds the labels
  onsets: null         # the variable, or column of the file of events, with the events' positions
  onset_unit: null     # s, ms, samples0, samples1, clock, nominal or counter; default: inferred
  cue_delay: null      # seconds from an event to its cue; default: the layout's, or 0
  event_file: null     # the events beside each recording, of {stem} and the pattern's fields
  stream: null         # XDF: the stream of EEG, if there are several
  subject_column: null # the column or variable that tells subjects apart; false: none
  session_column: null # the same for sessions; default for both: found by name
  encoding: null       # of CSV files and EDF annotations; default: detected
  max_gb: 4.0          # a file that would take more memory is refused
