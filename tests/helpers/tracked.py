"""Ways to read what MLflow holds."""

import re

from mibench.settings import Tracking
from mibench.tracking.tracker import Tracker

TRACKED = ["tracking.enabled=true", "folds=[0]"]


def mlflow_runs(output_dir):
    tracker = Tracker(Tracking(), output_dir)
    return tracker.client, tracker.client.search_runs([tracker.experiment_id])


def by_name(output_dir):
    """By the name that a user gave, or else as `seed=N`."""

    def name(run):
        if run.data.params and " on simulated, " in run.info.run_name:
            return f"seed={run.data.params['seed']}"
        return re.sub(r"( seed=\d+)? \(simulated\)$", "", run.info.run_name)

    runs = mlflow_runs(output_dir)[1]
    assert len({run.info.run_name for run in runs}) == len(runs)
    return {name(run): run for run in runs}


def artifacts(output_dir, run):
    return {file.path for file in mlflow_runs(output_dir)[0].list_artifacts(run.info.run_id)}
