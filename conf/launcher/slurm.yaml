# @package _global_
# Folds run as a SLURM job array of up to launcher.max_jobs tasks, with n_jobs cores each.
launcher:
  name: slurm
