# @package _global_
# Your own recordings; see docs/own-data.md.
dataset:
  _target_: mibench.data.files.Files
  path: ???
  pattern: null
  sfreq: null
  ch_names: null
