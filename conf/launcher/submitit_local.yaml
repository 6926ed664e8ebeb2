# @package _global_
# The same job array as processes on this machine, to try it out.
launcher:
  name: submitit_local
  max_jobs: 2
