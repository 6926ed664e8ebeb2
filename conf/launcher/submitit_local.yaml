# @package _global_
# Runs the same job array as processes on this machine, so that you can try it without a cluster.
launcher:
  name: submitit_local
  max_jobs: 2
