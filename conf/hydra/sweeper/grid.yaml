# Every combination of the swept values, as Hydra's basic sweeper gives them.
_target_: hydra_plugins.mibench_folds.GridSweeper
max_batch_size: null
params: null
