import json
import math
import os
import re
import shutil
import sqlite3
import sys
from contextlib import closing
from pathlib import Path

import psutil
import pytest
from reports import store, sweep
from sklearn.metrics import f1_score
from studies import only_run, start, tiny
from tracked import TRACKED, artifacts, by_name, mlflow_runs

import mibench
from mibench.config import load_configs
from mibench.runs.store import StoredRun
from mibench.settings import Tracking
from mibench.sweep import Cell, Sweep
from mibench.tracking.tracker import Tracker
from mibench.tracking.ui import update_store

SWEEP = "two seeds"
GRID = [*TRACKED, "model=csp", "seed=0,1", f"name='{SWEEP}'"]


def by_folder(output_dir):
    return {run.data.tags["mibench.folder"]: run for run in mlflow_runs(output_dir)[1]}


def plan(overrides):
    return Sweep([Cell(*job) for job in load_configs(overrides, multirun=True)])


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tracking") / "my résultats 100%"
    mibench.run(*tiny(folder, *GRID), multirun=True)
    return folder


@pytest.fixture
def copy(original, tmp_path):
    """A finished sweep, away from where it was made."""
    return shutil.copytree(original, tmp_path / "a copy")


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
    assert parent.info.run_name == "MIN2Net by loss.beta1 on simulated"
    assert cells["1.0"].info.run_name.startswith("MIN2Net β1=1 ")
    files = artifacts(output_dir, parent)
    assert "cells.csv" in files and {".png", ".tex"} <= {Path(file).suffix for file in files}
    assert parent.info.end_time - parent.info.start_time == round(1000 * scores["seconds"].sum())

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
    assert [each.dataset.name for each in run.inputs.dataset_inputs] == ["simulated"]
    seconds = scores[scores["loss.beta1"] == "0.1"]["seconds"].sum()
    assert run.info.end_time - run.info.start_time == round(1000 * seconds)
    assert os.environ["MLFLOW_DISABLE_TELEMETRY"] == "true"


def test_a_tracking_failure_loses_nothing_and_a_repeat_fills_in(command, tmp_path):
    overrides = tiny(tmp_path, *TRACKED, "model=csp")
    status, out, _ = command(*overrides, "tracking.uri=nowhere://store")
    assert status == 0 and out.count("MLflow was not updated") == 1 and "Mean ± SD" in out
    assert (only_run(tmp_path) / "scores.csv").exists()
    assert "3 done, 0 to train" in command(*overrides)[1]
    (run,) = mlflow_runs(tmp_path)[1]
    assert run.data.metrics["n_folds"] == 3
    assert re.fullmatch("CSP .* on simulated, subject_dependent", run.info.run_name)
    assert {"seed", "preprocess.band", "dataset.n_trials", "protocol.n_folds"} <= set(
        run.data.params
    )
    assert "loss.beta1" not in run.data.params  # idle for CSP


def test_three_commands_at_once_on_a_new_output_dir(tmp_path):
    processes = [
        start(*tiny(tmp_path, *TRACKED, "model=csp", f"seed={seed}")) for seed in (0, 0, 1)
    ]
    for process in processes:
        out, err = process.communicate(timeout=300)
        assert (process.returncode, err) == (0, "") and "Warning" not in out
    assert sorted(run.data.params["seed"] for run in mlflow_runs(tmp_path)[1]) == ["0", "1"]


def test_a_finished_command_needs_no_mlflow_and_rewrites_no_table(command, original, monkeypatch):
    before = {file: file.stat().st_mtime_ns for file in original.glob("sweeps/*/*.tex")}
    for name in ("mlflow", "mlflow.entities", "sqlalchemy"):
        monkeypatch.setitem(sys.modules, name, None)
    status, out, _ = command("-m", *tiny(original, *GRID))
    assert status == 0 and "Warning" not in out
    assert before and before == {file: file.stat().st_mtime_ns for file in before}


def test_a_finished_command_notices_what_changed_in_the_database(copy, tmp_path):
    def repeat():
        mibench.run(*tiny(copy, *GRID), multirun=True)
        return set(by_name(copy))

    names, client = repeat(), mlflow_runs(copy)[0]
    client.delete_run(by_name(copy)["seed=1"].info.run_id)
    without = shutil.copy(copy / "mlflow.db", tmp_path)
    assert repeat() == names
    shutil.copy(without, copy / "mlflow.db")
    assert repeat() == names
    shutil.rmtree(copy / "mlartifacts")
    assert repeat() == names and "scores.csv" in artifacts(copy, by_name(copy)["seed=0"])


def test_a_run_shows_its_scores_so_far_and_how_it_ended(copy, monkeypatch):
    monkeypatch.setattr("mibench.sweep.UPDATE_SECONDS", 0)
    overrides = tiny(copy, *TRACKED, "model=csp", "seed=5", "name=mine")
    outcomes = plan(overrides).execute()
    first = next(outcomes)
    update_store(copy)
    run = by_name(copy)["mine"]
    assert (run.info.status, run.data.metrics["n_folds"]) == ("RUNNING", 1)
    assert run.data.metrics["accuracy"] == StoredRun(first.job.run_folder).scores["accuracy"][0]

    with pytest.raises(KeyboardInterrupt):
        outcomes.throw(KeyboardInterrupt())
    assert by_name(copy)["mine"].info.status == "KILLED"

    with monkeypatch.context() as patch:
        patch.setattr("mibench.runs.worker.do_job", lambda job: 1 / 0)
        list(plan(overrides).execute())
    failed = by_name(copy)["mine"]
    assert failed.info.status == "FAILED" and "ZeroDivision" in failed.data.tags["mibench.error"]

    list(plan(overrides).execute())
    done = by_name(copy)["mine"]
    assert (done.info.run_id, done.info.status) == (run.info.run_id, "FINISHED")
    assert done.data.metrics["n_folds"] == 3 and "mibench.error" not in done.data.tags


def test_a_sweep_is_there_from_its_start_and_ends_with_its_command(copy):
    outcomes = plan(tiny(copy, *TRACKED, "model=csp", "seed=0,5", "name=new")).execute()
    next(outcomes)
    update_store(copy)
    runs = by_name(copy)
    names = "new", "seed=0", "seed=5"
    assert [runs[name].info.status for name in names] == ["RUNNING", "FINISHED", "RUNNING"]
    assert runs["seed=5"].data.tags["mlflow.parentRunId"] == runs["new"].info.run_id
    outcomes.close()
    runs = by_name(copy)
    assert [runs[name].info.status for name in names] == ["KILLED", "FINISHED", "KILLED"]


def test_different_runs_have_different_names_that_later_sweeps_leave_alone(copy):
    def names():
        return {folder: run.info.run_name for folder, run in by_folder(copy).items()}

    def run(*overrides):
        mibench.run(*tiny(copy, *TRACKED, "model=csp", *overrides), multirun=True)

    run("model.n_filters=6", "name=mine")
    run("model.n_filters=4", "name=mine")
    before = names()
    assert sum(name.startswith("mine") for name in before.values()) == 2
    run("model.n_filters=6,4", "name=later")
    run("model.n_filters=6,4", "dataset.effect=0.1")
    update_store(copy)
    after = names()
    assert before.items() <= after.items() and len(set(after.values())) == len(after) == 9
    assert any(re.match("CSP n_filters=6 .*dataset.effect=0.1", name) for name in after.values())
    run("model.n_filters=6", "name=better")
    assert "better (simulated)" in names().values()


def test_the_overrides_by_which_earlier_releases_named_cells_are_replaced(copy):
    client, runs = mlflow_runs(copy)[0], by_name(copy)
    for run in (runs["seed=0"], runs["seed=1"]):
        client.update_run(run.info.run_id, name="model=csp (simulated)")
        client.set_tag(run.info.run_id, "mibench.name", "model=csp (simulated)")
        client.delete_tag(run.info.run_id, "mibench.name_digest")
    update_store(copy)
    assert set(by_name(copy)) == set(runs)


def test_only_cells_on_the_same_folds_are_ranked(copy):
    assert update_store(copy)["latest"].state["orderByKey"] == "metrics.`val_accuracy`"
    shutil.rmtree(next(copy.glob("runs/*/folds/*")))
    assert update_store(copy)["latest"].state["orderByKey"] == "metrics.`n_folds`"


@pytest.mark.parametrize("age", ["an older", "a newer"])
def test_another_versions_shared_database_is_left_as_it_is(command, copy, monkeypatch, age):
    from alembic import command as alembic
    from mlflow.store.db import utils
    from sqlalchemy import create_engine

    database = copy / "lab.db"
    uri = f"sqlite:///{database.as_posix()}"
    if age == "an older":  # as MLflow's own first migration leaves it
        engine = create_engine(uri)
        utils.InitialBase.metadata.create_all(engine)
        engine.dispose()
        alembic.upgrade(utils._get_alembic_config(uri), "+1")
    else:
        shutil.copy(copy / "mlflow.db", database)
        with closing(sqlite3.connect(database)) as connection, connection:
            connection.execute("UPDATE alembic_version SET version_num = 'future'")
    before = database.read_bytes()

    status, out, _ = command("-m", *tiny(copy, *GRID), f"tracking.uri='{uri}'")
    assert status == 0 and f"made by {age} MLflow" in out and "results are safe" in out
    monkeypatch.setenv("MLFLOW_TRACKING_URI", uri)
    monkeypatch.setattr("mibench.tracking.ui._app", lambda _: pytest.fail("It was served."))
    status, _, err = command("ui", copy, "--port", 0)
    assert status == 1 and ("mlflow db upgrade" in err) == (age == "an older")
    assert database.read_bytes() == before


def test_quick_folds_reach_mlflow_together(copy, monkeypatch):
    monkeypatch.setattr("mibench.sweep.UPDATE_SECONDS", math.inf)
    mibench.run(*tiny(copy, *TRACKED, "model=csp", "seed=5", "name=mine"))
    history = mlflow_runs(copy)[0].get_metric_history(by_name(copy)["mine"].info.run_id, "n_folds")
    assert sorted(point.value for point in history) == [0, 3]
    assert next(iter(by_name(copy)["mine"].data.metrics)) == "accuracy"  # which Compare plots


def test_the_runs_of_a_command_that_was_killed_outright_stop_running(copy):
    mlflow_runs(copy)[0].update_run(by_name(copy)["seed=0"].info.run_id, "RUNNING")
    (copy / ".running-dead.lock").touch()
    update_store(copy)
    assert by_name(copy)["seed=0"].info.status == "KILLED"


def test_a_copy_keeps_its_artifacts_and_leaves_the_original_alone(original, copy):
    def stamps():
        return {file: file.stat().st_mtime_ns for file in original.glob("mlartifacts/**/*")}

    before = stamps()
    assert "scores.csv" in artifacts(original, by_name(original)["seed=0"])
    mibench.run(*tiny(copy, *TRACKED, "model=csp", "seed=0,2", "folds=[1]"), multirun=True)
    runs = by_folder(copy)
    assert len(runs) == 5 and stamps() == before
    assert all(run.info.artifact_uri.startswith(copy.as_uri()) for run in runs.values())
    assert all(artifacts(copy, run) for run in runs.values())


def test_a_database_elsewhere_follows_a_move_but_not_a_copy(copy, tmp_path):
    update_store(copy)
    settings = Tracking(uri=f"sqlite:///{shutil.move(copy / 'mlflow.db', tmp_path)}")

    def location(output_dir):
        client = Tracker(settings, output_dir).client
        return client.get_experiment_by_name("mibench").artifact_location

    assert location(shutil.copytree(copy, tmp_path / "second")).startswith(copy.as_uri())
    moved = copy.rename(tmp_path / "moved")
    assert location(tmp_path / "unrelated").startswith(copy.as_uri())
    assert location(moved).startswith(moved.as_uri())


def test_what_the_user_did_in_mlflow_survives(copy):
    client, runs = mlflow_runs(copy)[0], by_name(copy)
    kept, deleted = runs["seed=0"].info.run_id, runs["seed=1"].info.run_id
    own = {"mlflow.note.content": "Try this again", "verdict": "keep"}
    for key, value in own.items():
        client.set_tag(kept, key, value)
    client.log_metric(kept, "my_score", 7)
    client.update_run(kept, name="the good one")
    client.delete_run(deleted)
    shutil.rmtree(copy / "mlartifacts")

    update_store(copy)
    assert set(by_name(copy)) == {SWEEP, "the good one"}
    assert "scores.csv" in artifacts(copy, client.get_run(kept))

    mibench.run(*tiny(copy, *GRID, "folds=[0,1]"), multirun=True)
    runs = by_name(copy)
    assert runs["seed=1"].info.run_id == deleted
    data = runs["the good one"].data
    assert own.items() <= data.tags.items()
    assert (data.metrics["my_score"], data.metrics["n_folds"]) == (7, 6)


def test_scores_of_folds_that_are_gone_are_replaced(copy):
    stored = StoredRun(copy / "runs" / by_name(copy)["seed=0"].data.tags["mibench.folder"])
    for key in stored.finished[1:]:
        shutil.rmtree(stored.fold_folder(*key))
    update_store(copy)
    metrics = by_name(copy)["seed=0"].data.metrics
    assert metrics["n_folds"] == 1 and metrics["accuracy"] == metrics["subject_accuracy/1"]
    assert math.isnan(metrics["accuracy_sd"]) and math.isnan(metrics["subject_accuracy/2"])


def test_a_deleted_database_is_rebuilt_and_never_renamed_while_open(copy, monkeypatch):
    before, rename, renamed = by_name(copy), Path.replace, []
    files = {name: artifacts(copy, run) for name, run in before.items()}
    (copy / "mlflow.db").unlink()

    def as_on_windows(source, target):
        assert str(source) not in [file.path for file in psutil.Process().open_files()]
        renamed.append(target.name)
        return rename(source, target)

    monkeypatch.setattr(Path, "replace", as_on_windows)
    update_store(copy)
    after = by_name(copy)
    assert "mlflow.db" in renamed and set(after) == {SWEEP, "seed=0", "seed=1"}
    for name, run in after.items():
        assert run.data.metrics == before[name].data.metrics
        assert run.data.params == before[name].data.params
        assert artifacts(copy, run) == files[name]
    assert after["seed=0"].data.tags["mlflow.parentRunId"] == after[SWEEP].info.run_id


def test_a_damaged_run_hides_no_other(copy, caplog):
    (copy / "runs" / by_name(copy)["seed=0"].data.tags["mibench.folder"] / "run.json").write_text(
        ""
    )
    assert "latest" in update_store(copy)
    assert "is missing or damaged" in caplog.text


def test_ui_explains_a_damaged_database_and_an_empty_folder(command, copy, tmp_path):
    (copy / "mlflow.db").write_text("no database" * 100)
    status, _, err = command("ui", copy, "--port", 0)
    assert status == 1 and "move it away to have it rebuilt" in err
    status, _, err = command("ui", tmp_path / "nothing", "--port", 0)
    assert status == 1 and "holds no run" in err and not (tmp_path / "nothing").exists()


def test_the_environments_store_is_used_unless_the_config_names_one(copy, tmp_path, monkeypatch):
    def n_runs(name):
        with closing(sqlite3.connect(tmp_path / name)) as database:
            return database.execute("SELECT COUNT(*) FROM runs").fetchone()[0]

    monkeypatch.setenv("MLFLOW_TRACKING_URI", f"sqlite:///{tmp_path}/environment.db")
    for database in ("environment.db", "config.db"):
        shutil.copy(copy / "mlflow.db", tmp_path / database)
        with closing(sqlite3.connect(tmp_path / database)) as connection, connection:
            connection.execute("UPDATE experiments SET name = 'other' WHERE name = 'mibench'")
    overrides = tiny(copy, *TRACKED, "model=csp")
    mibench.run(*overrides, f"tracking.uri=sqlite:///{tmp_path}/config.db")
    assert (n_runs("environment.db"), n_runs("config.db")) == (3, 4)
    mibench.run(*overrides)
    assert (n_runs("environment.db"), n_runs("a copy/mlflow.db")) == (4, 3)


def test_the_first_releases_store_keeps_its_runs_and_gains_what_is_new(released, tmp_path):
    output = shutil.copytree(released.output, tmp_path / "moved")
    before = by_folder(output)
    (audit,) = output.glob("runs/*/audit.json")
    Tracker(Tracking(), output).log_run(StoredRun(audit.parent))
    update_store(output)

    runs, after = mlflow_runs(output)[1], by_folder(output)
    assert sorted(run.info.run_id for run in runs) == sorted(r.info.run_id for r in before.values())
    for folder, run in after.items():
        assert folder[-12:] not in run.info.run_name and run.info.status == "FINISHED"
        assert run.info.artifact_uri.startswith(output.as_uri()) and run.inputs.dataset_inputs
        assert before[folder].data.params.items() <= run.data.params.items()
        if run.data.params:
            stored = StoredRun(output / "runs" / folder)
            old, new = before[folder].data.metrics, run.data.metrics
            assert new["accuracy"] == pytest.approx(old["accuracy"])
            if "_kfold_" in folder:  # its F1 was a mean over folds of two trials
                subjects = stored.predictions.groupby("subject")
                positive = stored.info["classes"][1]
                f1 = [f1_score(t["label"], t["predicted"], pos_label=positive) for _, t in subjects]
                assert new["f1"] == pytest.approx(sum(f1) / len(f1)) != old["f1"]
            assert run.info.end_time - run.info.start_time == round(
                1000 * stored.scores["seconds"].sum()
            )
        else:
            assert any(file.endswith(".png") for file in artifacts(output, run))


def test_an_audit_is_restored_from_its_file(released, copy):
    (file,) = released.output.glob("runs/*/audit.json")
    folder = shutil.copytree(file.parent, copy / "runs" / file.parent.name)
    audit = json.loads(file.read_text("utf-8"))
    update_store(copy)
    run = by_folder(copy)[folder.name]
    control = next(each for each in audit["controls"] if each["accuracy"] is not None)
    assert run.data.metrics[f"audit/{control['name']}"] == control["accuracy"]
    assert run.data.tags["audit_verdict"] == audit["verdict"]
    assert "audit.json" in artifacts(copy, run)

    control["accuracy"] = 0.123
    (folder / "audit.json").write_text(json.dumps(audit | {"flagged": True}))
    Tracker(Tracking(), copy).log_audit(StoredRun(folder))
    data = by_folder(copy)[folder.name].data
    assert (data.metrics[f"audit/{control['name']}"], data.tags["audit"]) == (0.123, "flagged")


def test_a_sweeps_row_holds_its_pick_by_validation_if_it_has_just_one(tmp_path):
    def timed(subject, fold):
        return {"seconds": 1}

    def cells(name):
        # Subject 1 validates best in the first cell, and subject 2 in the second.
        scores = [{"1": [(0.6, 0.9)], "2": [(1, 0.5)]}, {"1": [(1, 0.5)], "2": [(0.8, 0.9)]}]
        found = []
        for n, each in zip((2, 4), scores, strict=True):
            overrides = f"model=csp dataset={name} model.n_filters={n}"
            run = store(tmp_path, each, overrides, columns=timed)
            found.append(({"dataset": name, "model.n_filters": str(n)}, run))
        return found

    simulated = cells("simulated")
    sweep(tmp_path, simulated, name="one")
    sweep(tmp_path, simulated + cells("physionet"), name="two")
    update_store(tmp_path)
    rows = {run.info.run_name: run.data.metrics for run in mlflow_runs(tmp_path)[1]}
    assert rows["one"]["picked_on_validation/accuracy"] == pytest.approx(0.7)
    assert rows["two"] == {}
