# Later entries win, and the command line wins over all. `mibench --cfg job --resolve` shows the
# result; mibench/settings.py defines each key, and docs/configuration.md explains it.
defaults:
  - schema
  - _self_
  - protocol: subject_dependent
  - dataset: simulated
  # A recipe is a paper's preprocessing and training. Each model picks its own paper's.
  - recipe: standard
  - model: min2net
  # Where the paper varies its recipe by dataset, by model, or by both.
  - optional variant/dataset: ${recipe}/${dataset}
  - optional variant/model: ${recipe}/${model}
  - optional variant/both: ${recipe}/${model}/${dataset}
  # What a dataset needs whatever the recipe.
  - optional variant/always: ${dataset}
  - loss: fixed
  - launcher: local
  - experiment: null
  # Hydra's own launcher, logging and help are not used, and take a third of composing a config.
  - override hydra/launcher: null
  - override hydra/sweeper: null
  - override hydra/help: null
  - override hydra/hydra_help: null
  - override hydra/hydra_logging: null
  - override hydra/job_logging: null
  - override hydra/output: null
