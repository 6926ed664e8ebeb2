"""A fold that is interrupted continues, and ends as an undisturbed one does."""

import itertools
import json
import os
import signal
from collections import Counter, deque
from pathlib import Path

import numpy as np
import pytest
import torch
from fitting import task_of
from studies import HELPERS, noise_trials, only_run, start, tiny

from mibench.config import load_config
from mibench.training.fold import fit_decoder
from mibench.training.selection import EpochSelector
from mibench.training.state_file import read_state, write_state

SIGNALS = noise_trials().signals[:8]
ALWAYS = "trainer.checkpoint_minutes=0"


class Interruption(BaseException):
    pass


def test_after_kill_9_the_same_command_continues_the_fold(command, tmp_path):
    epochs = tmp_path / "epochs.txt"
    settings = ["trainer.max_epochs=6", "test_subjects=[1]", "folds=[0]", ALWAYS]
    settings.append(f"trainer.callbacks=[{{_target_:hooked.Kill,file:'{epochs}'}}]")
    arguments = ["--config-dir", str(HELPERS), *tiny(tmp_path / "a", *settings)]
    killed = start(*arguments, env=os.environ | {"KILL_IN_EPOCH": "3"})
    errors = killed.communicate()[1]
    assert killed.returncode == (signal.SIGTERM if os.name == "nt" else -signal.SIGKILL), errors
    (progress,) = only_run(tmp_path / "a").rglob("progress.json")
    assert (
        json.loads(progress.read_text("utf-8")).items()
        >= {"max_epochs": 6, "resumed": False}.items()
    )

    assert command(*arguments)[0] == 0
    assert epochs.read_text("utf-8").split() == list("0123345")
    assert not progress.parent.exists()
    assert command(*tiny(tmp_path / "b", *settings))[0] == 0
    for name in ("history.csv", "predictions.csv"):
        resumed, whole = ((only_run(tmp_path / run) / "folds/1_0" / name) for run in "ab")
        assert resumed.read_text("utf-8") == whole.read_text("utf-8")


@pytest.mark.parametrize(
    ("protocol", "overrides", "every"),
    [
        (
            "subject_dependent",
            "loss=gradapprox trainer.max_epochs=12 trainer.lr=0.1 trainer.plateau_patience=2 "
            "trainer.patience=5 trainer.average_epochs=2 trainer.shuffle=true augment.shift=0.5",
            3,
        ),
        (
            "multi_source",
            "model=eegnet trainer.max_epochs=2 trainer.schedule=cosine finetune.enabled=true "
            "finetune.head_epochs=2 finetune.max_epochs=2 ensemble.seeds=2 "
            "ensemble.also=[{_target_:mibench.models.classical.CSP}]",
            4,
        ),
        (
            "subject_dependent",
            "model=sfcnn trainer.max_epochs=2 search={trainer.lr:{low:1e-4,high:1,log:true}} "
            "search_trials=12",
            8,
        ),
        (
            "subject_dependent",
            "trainer.max_epochs=5 trainer.callbacks=[{_target_:hooked.Shake}]",
            3,
        ),
    ],
    ids=["rule and schedule", "stages and members", "search", "hooks"],
)
def test_interruptions_change_nothing_and_cost_one_epoch_each(
    protocol, overrides, every, monkeypatch, tmp_path
):
    method, task = load_config([*overrides.split(), ALWAYS]), task_of(protocol)
    if "Shake" in overrides:
        model = {"_target_": "hooked.OwnOptimizer", "rate": 0.01}
        method = method.model_copy(update={"model": model})
    validate, calls, interrupting = EpochSelector._validate, [], False

    def counted(selection):
        calls.append(selection)
        if interrupting and len(calls) % every == 0:
            raise Interruption
        return validate(selection)

    monkeypatch.setattr(EpochSelector, "_validate", counted)
    whole, n_epochs = fit_decoder(method, task, 0), len(calls)
    calls.clear()
    interrupting, workspace = True, tmp_path / "unfinished/fold"
    for n_interruptions in range(n_epochs):  # noqa: B007
        try:
            resumed = fit_decoder(method, task, 0, workspace=workspace)
            break
        except Interruption:
            continue
    assert n_interruptions >= 2 and len(calls) == n_epochs + n_interruptions
    assert (resumed.history, resumed.chosen, resumed.notes) == (whole.history, whole.chosen, [])
    np.testing.assert_array_equal(*(e.decoder.score_trials(SIGNALS) for e in (resumed, whole)))
    assert json.loads((workspace / "progress.json").read_text("utf-8"))["resumed"]


def test_progress_names_the_trial_member_and_epoch(monkeypatch, tmp_path):
    clock = itertools.count()
    monkeypatch.setattr("time.monotonic", lambda: next(clock))
    settings = "model=sfcnn trainer.max_epochs=2 ensemble.seeds=2 search={dropout:[0.1,0.2]}"
    method = load_config([*settings.split(), "trainer.checkpoint_minutes=null"])
    fit_decoder(method, task_of(), 0, workspace=tmp_path)
    assert [file.name for file in tmp_path.iterdir()] == ["progress.json"]
    progress = json.loads((tmp_path / "progress.json").read_text("utf-8"))
    assert 0 <= progress.pop("val_accuracy") <= 1 and progress.pop("seconds_per_epoch") > 0
    counts = {"trial": 2, "n_trials": 2, "member": 2, "n_members": 2, "epoch": 1, "max_epochs": 2}
    assert progress == {"stage": "train", "resumed": False, **counts}


def test_a_state_that_cannot_be_read_or_saved_costs_only_a_note(tmp_path):
    workspace = tmp_path / "unfinished/fold"
    workspace.mkdir(parents=True)
    (workspace / "state.safetensors").write_bytes(b"cut short")
    callback = "trainer.callbacks=[{_target_:hooked.Unsavable}]"
    method = load_config(["model=sfcnn", "trainer.max_epochs=2", callback, ALWAYS])
    unread, unsaved = fit_decoder(method, task_of(), 0, workspace=workspace).notes
    assert "started again" in unread and "state_dict" in unsaved


@pytest.mark.parametrize("ending", [SystemExit(144), KeyboardInterrupt()], ids=repr)
def test_a_request_to_requeue_or_to_stop_gets_through_lightning(ending, monkeypatch):
    def end(selection):
        raise ending

    monkeypatch.setattr(EpochSelector, "_validate", end)
    with pytest.raises(type(ending)) as raised:
        fit_decoder(load_config(["model=sfcnn"]), task_of(), 0)
    assert raised.value.args == ending.args


def test_a_cluster_saves_several_times_within_its_time_limit():
    assert load_config(["launcher=slurm", "launcher.timeout_min=4"]).checkpoint_minutes == 1


def test_the_state_file_keeps_types(tmp_path):
    state = {
        1: (None, True, float("inf"), "text", Path("a"), {2}, Counter([3, 3]), deque([1], 4)),
        "arrays": [np.float32(0.1), np.arange(3, dtype=np.uint32), torch.eye(2).bfloat16().T],
    }
    write_state(tmp_path / "state", state)
    assert repr(read_state(tmp_path / "state")) == repr(state)
