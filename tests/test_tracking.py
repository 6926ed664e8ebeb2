import os

import pytest
from studies import only_run, start, tiny

import mibench
from mibench.settings import Tracking
from mibench.tracking import Tracker

TRACKED = ["tracking.enabled=true", "folds=[0]"]


def mlflow_runs(output_dir):
    tracker = Tracker(Tracking(), output_dir)
    return tracker.client, tracker.client.search_runs([tracker.experiment_id])


@pytest.fixture(scope="module")
def output_dir(tmp_path_factory):
    return tmp_path_factory.mktemp("tracking") / "résultats 100%"


def test_a_sweep_is_nested_and_never_duplicated(output_dir):
    overrides = tiny(output_dir, *TRACKED, "loss.beta1=0.1,1")
    mibench.run(*overrides, multirun=True)
    scores = mibench.run(*overrides, "folds=[0,1]", multirun=True)
    mibench.run(*tiny(output_dir, *TRACKED, "loss.beta1=1.0"))

    client, runs = mlflow_runs(output_dir)
    (parent,) = [run for run in runs if not run.data.params]
    cells = {run.data.params["loss.beta1"]: run for run in runs if run.data.params}
    assert (len(runs), set(cells)) == (3, {"0.1", "1.0"})
    assert {run.data.tags["mlflow.parentRunId"] for run in cells.values()} == {parent.info.run_id}
    assert "cells.csv" in [file.path for file in client.list_artifacts(parent.info.run_id)]

    run, subjects = (
        cells["0.1"],
        scores[scores["loss.beta1"] == "0.1"].groupby("subject")["accuracy"].mean(),
    )
    assert run.data.metrics["accuracy"] == pytest.approx(subjects.mean())
    assert run.data.metrics["accuracy_sd"] == pytest.approx(subjects.std())
    assert run.data.metrics["subject_accuracy/2"] == pytest.approx(subjects["2"])
    assert run.data.tags["marks"] == "simulated data; incomplete: 6 of 15 folds"
    assert len(client.get_metric_history(run.info.run_id, "curves/val_reconstruction")) == 2
    assert "scores.csv" in [file.path for file in client.list_artifacts(run.info.run_id)]
    assert os.environ["MLFLOW_DISABLE_TELEMETRY"] == "true"


def test_a_tracking_failure_loses_nothing_and_a_repeat_fills_in(command, tmp_path):
    overrides = tiny(tmp_path, *TRACKED, "model=csp")
    status, out, _ = command(*overrides, "tracking.uri=nowhere://store")
    assert status == 0 and "MLflow was not updated" in out and "Mean ± SD" in out
    assert (only_run(tmp_path) / "scores.csv").exists()
    assert "3 done, 0 to train" in command(*overrides)[1]
    (run,) = mlflow_runs(tmp_path)[1]
    assert run.data.metrics["n_folds"] == 3


def test_three_commands_at_once_on_a_new_output_dir(tmp_path):
    processes = [
        start(*tiny(tmp_path, *TRACKED, "model=csp", f"seed={seed}")) for seed in (0, 0, 1)
    ]
    for process in processes:
        out, err = process.communicate(timeout=300)
        assert (process.returncode, err) == (0, "") and "Warning" not in out
    assert sorted(run.data.params["seed"] for run in mlflow_runs(tmp_path)[1]) == ["0", "1"]
