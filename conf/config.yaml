# Later entries win, and the command line wins over all. `mibench --origins` shows the result,
# and each value's file. docs/reference/settings.md explains each key.
defaults:
  - schema
  - _self_
  - protocol: subject_dependent
  - dataset: simulated
  # A recipe is a paper's preprocessing and training. Each model picks its own paper's.
  - recipe: standard
  - model: min2net
  # Where the paper varies its recipe by dataset, by model, or by both. Each variant entry also
  # brings the files of the `family` that the model's or dataset's own file declares.
  - optional variant/dataset: ${recipe}/${dataset}
  - optional variant/model: ${recipe}/${model}
  - optional variant/both: ${recipe}/${model}/${dataset}
  - loss: fixed
  - launcher: local
  - experiment: null
  # What a dataset needs whatever the recipe or experiment.
  - optional variant/always: ${dataset}
  - override hydra/launcher: folds
  - override hydra/sweeper: grid
  # Hydra's own logging, job folders and help are not used, and take a third of composing a config.
  - override hydra/help: null
  - override hydra/hydra_help: null
  - override hydra/hydra_logging: null
  - override hydra/job_logging: null
  - override hydra/output: null

hydra:
  job:
    name: mibench
  runtime:
    output_dir: ${output_dir}
  sweep:
    dir: ${output_dir}/sweeper_${now:%Y-%m-%d_%H-%M-%S}  # for an outside sweeper's own files
