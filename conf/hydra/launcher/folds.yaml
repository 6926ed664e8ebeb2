# Hands each batch of a sweeper's cells to the fold pool, which n_jobs and launcher= set up.
_target_: hydra_plugins.mibench_folds.FoldLauncher
