# @package _global_
# Any class of moabb.datasets, as in dataset=moabb dataset.name=Zhou2016.
family: moabb
line_freq: 50  # Hz of the mains; state 60 if that is where they were recorded
dataset:
  _target_: mibench.data.public.Public
  name: ???
  arguments: {}
  classes: null
  test_sessions: null
  test_runs: null
  n_trials: null
  cue: null
  scale: 1.0
  citation: not stated
  licence: not stated
preprocess:
  edges: wrap
  channels: null
  tmin: 0.0
  tmax: null  # the end of MOABB's interval
