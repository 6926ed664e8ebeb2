"""After any edit, a reused output_dir shows what a fresh one would."""

import json
import os
import shutil
import sqlite3
import sys
import threading
from contextlib import closing
from pathlib import Path
from types import SimpleNamespace

import mne
import numpy as np
import pytest
import torch
from studies import tiny

import mibench
from mibench.report.results import gather
from mibench.runs.store import stored_runs

pytestmark = pytest.mark.filterwarnings("ignore:.*:UserWarning")

SFREQ, N_TRIALS = 100, 24
MODEL = """
from mibench.models.classical import CSP

class Mine(CSP):
    def transform(self, signals):
        return super().transform(signals[..., {start}:])
"""
NETWORK = "model=sfcnn recipe=standard model.hidden=[4] preprocess.channels=[C3,Cz,C4]"
COMMANDS = [
    "model=csp",
    "model=tangent_space preprocess.reject_marked=true",
    "model=csp preprocess.channels=[C3,C4] preprocess.tmax=0.8",
    "model=csp model._target_={module}.Mine",
    NETWORK + " model.weights={weights} trainer.max_epochs=0",
]


class Lab:
    """Two subjects' recordings, a model and some weights, with the edits that a user might make."""

    def __init__(self, folder, seed=0):
        self.folder, self.data, self.weights = folder, folder / "data", folder / "weights"
        self.rng, self.module, self.settings = np.random.default_rng(seed), folder.name, []
        self.recordings = {subject: self.record() for subject in ("1", "2")}
        self.write()
        self.edit_code()

    def record(self):
        labels, onsets = self.rng.permutation(N_TRIALS) % 2, 1 + 2.0 * np.arange(N_TRIALS)
        signals = self.rng.normal(0, 10, (4, (2 * N_TRIALS + 2) * SFREQ))
        for onset, label in zip((onsets * SFREQ).astype(int), labels, strict=True):
            signals[2 * label, onset : onset + SFREQ] *= 0.4
        names = ["C3", "Cz", "C4", "AUX"]
        return SimpleNamespace(signals=signals, labels=labels, onsets=onsets, names=names, bad=[])

    def write(self):
        self.data.mkdir(parents=True, exist_ok=True)
        for subject, each in self.recordings.items():
            info = mne.create_info(each.names, SFREQ, "eeg")
            raw = mne.io.RawArray(each.signals * 1e-6, info, verbose="error")
            texts = [["left", "right"][label] for label in each.labels] + ["BAD_"] * len(each.bad)
            raw.set_annotations(mne.Annotations([*each.onsets, *each.bad], 0.5, texts))
            raw.save(self.data / f"{subject}_raw.fif", overwrite=True, verbose="error")

    def any_recording(self):
        return self.recordings[self.rng.choice(list(self.recordings))]

    def edit_samples(self):
        sample = (1 + 2 * self.rng.integers(N_TRIALS)) * SFREQ + self.rng.integers(SFREQ)
        self.any_recording().signals[0, sample] += 50

    def edit_labels(self):
        self.any_recording().labels[self.rng.integers(N_TRIALS)] ^= 1

    def edit_onsets(self):
        self.any_recording().onsets += 0.1

    def edit_names(self):
        for each in self.recordings.values():
            each.names[:3] = each.names[2::-1]

    def edit_annotations(self):
        each = self.any_recording()
        each.bad.append(each.onsets[self.rng.integers(N_TRIALS)] + 0.1)

    def edit_folder(self):
        self.data = self.data.rename(self.data.with_name(f"{self.data.name}_"))

    def edit_settings(self):
        self.settings = [f"preprocess.band=[{self.rng.integers(6, 9)},30]"]

    def edit_weights(self):
        description = json.loads((self.weights / "decoder.json").read_text("utf-8"))
        description["classes"].reverse()
        (self.weights / "decoder.json").write_text(json.dumps(description))

    def edit_code(self):
        (self.folder / f"{self.module}.py").write_text(MODEL.format(start=self.rng.integers(3)))

    def train_weights(self):
        scores = Lab(self.folder / "other", 99).run(f"{NETWORK} trainer.max_epochs=3")
        shutil.copytree(Path(scores["folder"][0], "decoder"), self.weights)

    def run(self, line, output="out", tracking=False):
        words = [
            *("dataset=files", f"dataset.path={self.data}", "dataset.pattern='{subject}_raw.fif'"),
            *(
                "dataset.events=[left,right]",
                "preprocess.tmax=1",
                "protocol.n_folds=2",
                "folds=[0]",
            ),
            "dataset.test_share=0.5",
            *(f"output_dir={self.folder / output}", f"tracking.enabled={tracking}"),
            *line.format(module=self.module, weights=self.weights).split(),
        ]
        return mibench.run(
            *{w.partition("=")[0]: w for w in words}.values(), config_dir=self.folder
        )

    def current(self, output="out"):
        """The log losses of each run that is not superseded, by its folder's name."""
        runs = [run for run in stored_runs(self.folder / output) if not run.superseded]
        return {run.name: run.scores["log_loss"].tolist() for run in runs}


@pytest.fixture(autouse=True)
def own_import_path(monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.setenv("PYTHONPATH", os.environ.get("PYTHONPATH", ""))


@pytest.fixture
def lab(tmp_path):
    return Lab(tmp_path)


EDITS = [name.removeprefix("edit_") for name in vars(Lab) if name.startswith("edit_")]


@pytest.mark.parametrize("seed", range(2))
def test_a_reused_output_dir_agrees_with_a_fresh_one_after_each_edit(tmp_path, seed):
    lab = Lab(tmp_path, seed)
    lab.train_weights()
    issued = dict.fromkeys(COMMANDS)
    for line in issued:
        lab.run(line)
    for step, edit in enumerate(lab.rng.permutation(EDITS)):
        getattr(lab, f"edit_{edit}")()
        if edit not in ("folder", "settings", "weights", "code"):
            lab.write()
        # Only a command that uses the code or the weights can see that they have changed.
        number = {"code": 3, "weights": 4}.get(edit, lab.rng.integers(len(COMMANDS)))
        line = " ".join([COMMANDS[number], *lab.settings])
        issued[line] = None
        reused, fresh = lab.run(line), {each: lab.run(each, f"fresh{step}") for each in issued}
        assert reused["log_loss"].tolist() == fresh[line]["log_loss"].tolist(), edit
        assert Path(reused["folder"][0]).parents[1].name in lab.current(), edit
        assert lab.current().items() <= lab.current(f"fresh{step}").items(), edit
        for each in issued:
            lab.run(each)
        assert lab.current() == lab.current(f"fresh{step}"), edit


@pytest.mark.parametrize("moved", [False, True])
@pytest.mark.parametrize("edit", ["samples", "labels", "onsets", "names"])
def test_corrected_files_supersede_runs_with_other_preprocessing(lab, edit, moved):
    lab.run("model=tangent_space preprocess.band=[4,30]")
    if moved:
        lab.edit_folder()
    getattr(lab, f"edit_{edit}")()
    lab.write()
    lab.run("model=csp")
    assert [name[:3] for name in lab.current()] == ["csp"]


def test_new_bad_annotations_supersede_the_runs_that_they_change_and_no_other(lab):
    for line in ("model=csp", "model=tangent_space", "model=csp preprocess.reject_marked=true"):
        lab.run(line)
    lab.recordings["1"].bad.append(3.1)
    lab.write()
    lab.run("model=csp")
    superseded = [run for run in stored_runs(lab.folder / "out") if run.superseded]
    assert [run.config.preprocess.reject_marked for run in superseded] == [True]


def test_copies_that_differ_in_their_annotations_are_both_shown(lab):
    lab.run("model=csp preprocess.reject_marked=true")
    lab.data = shutil.copytree(lab.data, lab.folder / "copy")
    lab.recordings["1"].bad.append(3.1)
    lab.write()
    lab.run("model=csp preprocess.reject_marked=true")
    assert len(lab.current()) == len(gather(stored_runs(lab.folder / "out"))) == 2


def test_a_moved_folder_or_a_named_channel_supersedes_nothing(lab):
    lab.run("model=csp")
    settings = next(lab.folder.glob("out/runs/*/config.yaml")).read_text("utf-8")
    lab.edit_folder()
    lab.run("model=tangent_space preprocess.channels=[C3,C4,AUX]")
    lab.run("model=csp trainer.lr=0.5")
    csp, _ = runs = stored_runs(lab.folder / "out")
    assert not any(run.superseded for run in runs)
    assert (csp.folder / "config.yaml").read_text("utf-8") == settings
    assert csp.config.dataset["path"] == str(lab.data)


def test_mlflow_marks_a_superseded_run_at_once(lab):
    def marks():
        with closing(sqlite3.connect(lab.folder / "out/mlflow.db")) as database:
            return [row[0] for row in database.execute("select value from tags where key='marks'")]

    lab.run("model=tangent_space tracking.experiment=earlier", tracking=True)
    lab.edit_onsets()
    lab.write()
    lab.run("model=csp", tracking=True)
    assert sorted("superseded" in each for each in marks()) == [False, True]


NOTEBOOK = """
import torch
from torch import nn

class Gained(nn.Module):
    def __init__(self, n_chans, n_classes):
        super().__init__()
        self.head = nn.Linear(n_chans, n_classes)

    def forward(self, x):
        return self.head(float({read}) * x.var(-1).log())
"""


@pytest.mark.parametrize(
    ("read", "make", "is_reused"),
    [
        ("GAIN[5000]", lambda gain: np.r_[np.ones(5000), gain, np.ones(5000)], True),
        ("GAIN[0]", lambda gain: torch.tensor([gain]), True),
        ("GAIN.value", lambda gain: SimpleNamespace(value=gain), True),
        ("GAIN['a'][0][0]", lambda gain: {"a": [np.array([gain])]}, True),
        ("max(GAIN)", lambda gain: {gain, -1.0}, True),
        ("GAIN.value", lambda gain: SimpleNamespace(value=gain, lock=threading.Lock()), False),
    ],
)
def test_a_notebooks_model_follows_the_objects_that_it_reads(
    tmp_path, monkeypatch, read, make, is_reused
):
    namespace = vars(sys.modules["__main__"])
    for name in ("torch", "nn", "Gained", "GAIN"):
        monkeypatch.setitem(namespace, name, None)
    exec(NOTEBOOK.format(read=read), namespace)
    (tmp_path / "model").mkdir()
    (tmp_path / "model/gained.yaml").write_text("_target_: __main__.Gained")

    def run(gain):
        namespace["GAIN"] = make(gain)
        overrides = tiny(tmp_path, "model=gained", "test_subjects=[1]", "folds=[0]")
        return mibench.run(*overrides, config_dir=tmp_path).iloc[0]

    first, again, edited = run(1.0), run(1.0), run(0.0)
    assert (again["folder"] == first["folder"]) == is_reused
    assert again["log_loss"] == first["log_loss"] != edited["log_loss"]
    assert sum(not run.superseded for run in stored_runs(tmp_path)) == 1


def test_a_damaged_shared_stage_is_trained_again(command, tmp_path):
    overrides = [
        "model=sfcnn",
        "protocol=calibration",
        "finetune.enabled=true",
        "test_subjects=[1]",
    ]
    overrides += ["finetune.max_epochs=1", "preprocess.tmin=0"]
    command(*tiny(tmp_path, *overrides, "protocol.n_trials=10"))
    (file,) = tmp_path.glob("cache/stages/*/*.safetensors")
    content = file.read_bytes()
    middle = (len(content) + 8 + int.from_bytes(content[:8], "little")) // 2
    file.write_bytes(content[:middle] + bytes(400) + content[middle + 400 :])
    assert "damaged" in command(*tiny(tmp_path, *overrides, "protocol.n_trials=12"))[1]
    reused, fresh = (
        mibench.run(*tiny(folder, *overrides, "protocol.n_trials=12"))["log_loss"][0]
        for folder in (tmp_path, tmp_path / "fresh")
    )
    assert reused == fresh


def write_sessions(folder, subject, n_sessions):
    (folder / subject).mkdir(parents=True)
    for session in range(n_sessions):
        signals = np.random.default_rng([n_sessions, session]).normal(0, 10, (20, 2, 100))
        described = {"y": np.arange(20) % 2, "sfreq": 100, "ch_names": ["C3", "C4"]}
        np.savez(folder / subject / f"{session}.npz", X=signals, **described)
    return ["dataset=files", f"dataset.path={folder}", f"output_dir={folder.parent}"]


def test_a_fold_that_a_subject_lacks_is_noted_or_refused(command, tmp_path):
    write_sessions(tmp_path / "data", "a", 2)
    overrides = [*write_sessions(tmp_path / "data", "b", 3), "tracking.enabled=false"]
    overrides += ["model=csp", "protocol=cross_session", "folds=[2]"]
    status, out, _ = command(*overrides)
    assert status == 0 and "Subject a has no fold 2" in out
    assert (
        "subject a has no fold 2. Choose among its 2" in command(*overrides, "test_subjects=[a]")[2]
    )


def test_long_names_that_start_alike_have_their_own_folds(command, tmp_path):
    names = ["被験者" * 20 + end for end in "一二"]
    for n_sessions, name in enumerate(names, start=2):
        overrides = write_sessions(tmp_path / "data", name, n_sessions)
    overrides += ["model=eegnet", "trainer.max_epochs=1", "trainer.checkpoint_minutes=0"]
    status, out, err = command(*overrides, "folds=[0]", "fit_all=true")
    assert status == 0 and "MLflow was not updated" not in out + err
    (run,) = stored_runs(tmp_path)
    assert run.scores["subject"].tolist() == names and len(list(run.folder.glob("decoders/*"))) == 2
    assert command("report", tmp_path)[0] == 0


def test_the_report_sees_an_edit_before_any_command_does(lab):
    lab.run("model=csp")
    lab.edit_labels()
    lab.write()
    (result,) = gather(stored_runs(lab.folder / "out"))
    assert "superseded: the data have changed" in result.marks


def test_editing_a_copy_leaves_the_originals_run_current(lab):
    lab.run("model=csp")
    original, lab.data = lab.current(), shutil.copytree(lab.data, lab.folder / "copy")
    lab.run("model=csp")
    lab.edit_labels()
    lab.write()
    lab.run("model=csp")
    assert original.items() < lab.current().items()
