"""The estimate of a command's time, memory and disk, and `--dry-run`."""

import shutil

import numpy as np
import pytest
from studies import tiny

import mibench
from mibench._garbage import close_unused_maps
from mibench.config import CONF_DIR, load_config, load_configs
from mibench.data.preview import preview_trials
from mibench.data.source import make_source
from mibench.runs import estimate as estimating
from mibench.runs.estimate import DryRun
from mibench.runs.schedule import Cell
from mibench.runs.workload import StepCost, workload
from mibench.terminal.estimate import span

ONE_FOLD = ["subjects=[1]", "folds=[0]"]


@pytest.fixture(autouse=True)
def brief_timings(monkeypatch):
    monkeypatch.setattr("mibench.runs.workload.LEAST_SECONDS", 1e-3)


def planned(*overrides):
    return DryRun([Cell(*job) for job in load_configs(overrides, multirun=True)])


def files_in(folder):
    return {file: file.stat().st_mtime_ns for file in folder.rglob("*")}


def n_bytes(files):
    return sum(file.stat().st_size for file in files)


def test_a_set_that_is_not_here_is_estimated_without_a_download_or_a_file(command, tmp_path):
    places = f"data_dir={tmp_path}/data", f"output_dir={tmp_path}/out"
    status, out, _ = command("--dry-run", "dataset=openbmi", "subjects=[1,2]", *places)
    assert status == 0 and not files_in(tmp_path)
    assert "800 trials" in out and "10 folds: 0 done" in out and "documented numbers" in out
    # 1.2 GB a subject, and 800 trials of 20 x 400 in single precision, each with 2 kB of notes.
    assert "downloads 2.4 GB, prepared trials 27 MB" in out and "Early stopping" in out


def test_a_nominal_subject_is_like_a_real_one(real_data, tmp_path):
    config = load_config(["dataset=physionet", "preprocess.channels=null"])
    nominal, real = (
        preview_trials(make_source(config.dataset, folder), config.preprocess, tmp_path, ["1"])
        for folder in (tmp_path, real_data / "mne_data")
    )
    assert nominal.is_nominal and not real.is_nominal and not files_in(tmp_path)
    assert nominal.trials.signals.shape == real.trials.signals.shape
    assert nominal.trials.is_test.sum() == real.trials.is_test.sum()


def test_each_public_set_has_a_nominal_size():
    for file in (CONF_DIR / "dataset").glob("*.yaml"):
        assert ("megabytes:" in file.read_text("utf-8")) == ("nominal:" in file.read_text("utf-8"))


def test_a_set_of_unknown_size_is_refused_with_a_remedy(command, tmp_path):
    places = f"data_dir={tmp_path}", f"output_dir={tmp_path}"
    status, _, err = command("--dry-run", "dataset=openbmi", "dataset.nominal=null", *places)
    assert status == 1 and "mibench inspect" in err


def test_finished_folds_are_free_and_no_file_changes(command, tmp_path):
    study = tiny(tmp_path, "model=csp")
    command(*study, "folds=[0,1]")
    before = files_in(tmp_path)
    assert "15 folds: 6 done, 9 to train" in command("--dry-run", *study)[1]
    assert "15 folds: 0 done" in command("--dry-run", *study, "model.n_filters=4")[1]
    assert "10 folds: 4 done" in command("--dry-run", *study, "subjects=[1,3]")[1]
    out = command("--dry-run", *study, "folds=[1]")[1]
    assert "3 done, 0 to train" in out and "Time" not in out
    assert files_in(tmp_path) == before
    close_unused_maps()
    shutil.rmtree(tmp_path / "cache")
    out = command("--dry-run", *study)[1]
    assert "6 done" in out and "have not changed" in out and not (tmp_path / "cache").exists()


def test_a_job_that_cannot_run_is_named_beside_the_estimate(command, tmp_path):
    sweep = tiny(tmp_path, "model=csp", "protocol=loso,subject_independent")
    status, out, err = command("--dry-run", "-m", *sweep)
    assert status == 1 and "1 of 2 cells" in err
    assert "Cannot run protocol=subject_independent" in out and "Time:" in out
    status, _, err = command("--dry-run", *tiny(tmp_path, "finetune.enabled=true"))
    assert status == 1 and "finetune.enabled needs" in err


@pytest.mark.parametrize(
    "study",
    [
        "ensemble.seeds=2 ensemble.folds=2 subjects=[1] folds=[0]",
        "protocol=multi_source finetune.enabled=true finetune.head_epochs=1 finetune.max_epochs=3",
        "protocol=calibration protocol.n_trials=0,20 finetune.enabled=true finetune.max_epochs=1",
        "search={trainer.lr:[0.1,0.2,0.3]} subjects=[1] folds=[0] fit_all=true",
        "search={trainer.lr:{low:0.1,high:0.2}} search_trials=3 subjects=[1] folds=[0]",
        "protocol=transfer protocol.pretrain=[{dataset:simulated,seed:1,n_subjects:1,n_trials:10}] "
        "finetune.max_epochs=1",
    ],
)
def test_the_counted_epochs_and_trials_are_those_that_train(study, tmp_path, monkeypatch):
    from mibench.training import fit

    trained, run = [], fit._run

    def counting(network, batches, selection, *others):
        run(network, batches, selection, *others)
        trained.append(len(selection.history) * len(batches.examples))

    monkeypatch.setattr(fit, "_run", counting)
    overrides = tiny(tmp_path, "model=eegnet", "test_subjects=[1]", *study.split())
    works = workload(planned(*overrides).runs)
    counted = sum(len(w.jobs) * f.count * f.n_trials * f.epochs for w in works for f in w.fits)
    mibench.run(*overrides, multirun=True)
    assert list(counted) == pytest.approx([sum(trained)] * 2)


def test_times_are_the_workload_at_the_measured_costs(tmp_path, monkeypatch):
    monkeypatch.setattr(estimating, "time_steps", lambda *_: StepCost(10, 1, 1e9, 0))
    monkeypatch.setattr(estimating, "cpu_count", lambda: 4)
    stopping = "trainer.max_epochs=50", "trainer.patience=4", "trainer.min_epochs=0"
    dry = planned(*tiny(tmp_path, "model=eegnet", "n_jobs=4", *stopping))
    found = estimating.estimate(dry.runs, dry.config)
    # 15 folds in 4 rounds; each trains on 16 trials, validates on 4 and is tested on 20.
    a_fold = np.array([5, 50]) * (16 * 10 + 4) + 4 + 20
    assert found.core_seconds == pytest.approx(15 * a_fold, rel=0.01)
    assert found.seconds == pytest.approx(4 * a_fold, rel=0.01)
    # Each of 4 workers has a heap of twice its step's 1 GB.
    assert found.memory == pytest.approx(8e9 + 5 * estimating.PROCESS_BYTES, rel=0.01)


@pytest.mark.filterwarnings("ignore:trainer.max_epochs has no effect")
def test_cached_arrays_are_counted_once_and_at_their_size(tmp_path, monkeypatch):
    monkeypatch.setattr(estimating, "RECORD_BYTES", 0)
    sweep = tiny(tmp_path, "model=fbcsp", "model.classifier=lda,logistic", "protocol=loso")
    dry = planned(*sweep)
    disk = estimating.estimate(dry.runs, dry.config, dry.previews).disk
    mibench.run(*sweep, multirun=True)
    for name, file in (("prepared trials", "signals.npy"), ("transformed trials", "inputs.npy")):
        assert disk[name] == pytest.approx(n_bytes(tmp_path.rglob(file)), rel=0.01)


def test_only_a_long_run_is_estimated_and_it_scores_the_same(command, tmp_path, monkeypatch):
    def run(name):
        status, out, _ = command(*tiny(tmp_path / name, "model=eegnet", *ONE_FOLD))
        assert status == 0
        return out, next((tmp_path / name).glob("runs/*/predictions.csv")).read_text("utf-8")

    monkeypatch.setattr("mibench.terminal.estimate.LONG_SECONDS", 0)
    out, predictions = run("too few steps to time")
    assert "Time:" not in out
    monkeypatch.setattr(estimating, "LEAST_STEPS", 1)
    out, after_timing = run("long")
    assert out.index("Time:") < out.index("[1/1]") and after_timing == predictions
    monkeypatch.setattr("mibench.terminal.estimate.LONG_SECONDS", 300)
    assert "Time:" not in run("short")[0]


def test_spans_have_two_digits_and_a_fitting_unit():
    assert span(41.2, 41.4) == "about 41 s" and span(1500, 11_111) == "25 min to 3.1 h"
    assert span(7, 1234 * 86400) == "7 s to 1,200 days"
