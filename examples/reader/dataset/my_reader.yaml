# @package _global_
# Recordings in a lab's own format.
defaults:
  - files
dataset:
  reader: my_reader.my_reader
  pattern: simulated_{subject}.json
  events: [left, right]
