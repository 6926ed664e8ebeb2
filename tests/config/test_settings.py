"""Every setting reaches the result as the manual says. A new setting needs a case here."""

import json
import re
from dataclasses import dataclass
from functools import cache, cached_property
from pathlib import Path

import mne
import numpy as np
import pytest
from studies import ROOT

import mibench
from mibench._identity.used import dotted
from mibench.config import load_config
from mibench.csv_files import read_csv
from mibench.protocols import PROTOCOLS
from mibench.runs.study import load_config_trials
from mibench.settings import Config

pytestmark = pytest.mark.filterwarnings("ignore:.*:UserWarning")

BASE = (
    "dataset.n_subjects=1 dataset.n_trials=30 preprocess.tmax=1 model=eegnet recipe=standard "
    "model.kernels=[8,4] model.f1=2 trainer.max_epochs=3 trainer.batch_size=8 folds=[0] "
    "test_subjects=[1] tracking.enabled=false"
)
MULTI = "model=min2net"
TUNED = "dataset.n_subjects=2 protocol=multi_source finetune.enabled=true finetune.max_epochs=2"
# On noise, validation soon stops improving, and its accuracy and loss disagree.
STALLS = "dataset.effect=0 trainer.max_epochs=12 trainer.lr=0.05"
FILES = "model=csp dataset=files dataset.path={data} dataset.events={{left:left,right:right}}"


@dataclass
class Fold:
    row: dict
    overrides: list

    @cached_property
    def config(self):
        return load_config(self.overrides)

    @property
    def folder(self):
        return Path(self.row["folder"])

    @property
    def predictions(self):
        return read_csv(self.folder / "predictions.csv")

    @property
    def probabilities(self):
        return self.predictions.filter(like="p_").to_numpy()

    @property
    def history(self):
        return read_csv(self.folder / "history.csv")

    @property
    def selected(self):
        return self.history.query("selected == 1")

    @property
    def decoder(self):
        return mibench.load_decoder(self.folder)

    @cached_property
    def signals(self):
        return np.asarray(load_config_trials(self.config).signals)

    @property
    def split(self):
        return json.loads((self.folder / "split.json").read_text("utf-8"))

    def power(self, low, high):
        freqs = np.fft.rfftfreq(self.signals.shape[-1], 1 / self.config.preprocess.sfreq)
        spectra = np.abs(np.fft.rfft(self.signals * np.hanning(self.signals.shape[-1]))) ** 2
        return spectra[..., (freqs >= low) & (freqs <= high)].mean()

    def epochs(self, stage):
        return self.history.query("stage == @stage")

    def norm(self):
        return sum(float(p.detach().norm()) for p in self.decoder.members[0].model.parameters())

    def mean_covariance(self, rows):
        signals = self.signals[rows]
        return np.mean(signals @ signals.swapaxes(1, 2), axis=0) / signals.shape[-1]


def write_recordings(folder):
    """Two sessions of noise. In each, trial 3 holds a spike, and trial 6 is annotated as bad."""
    for session in (1, 2):
        signals = np.random.default_rng(session).normal(0, 10e-6, (3, 8200))
        signals[0, 1230] = 5e-3
        raw = mne.io.RawArray(signals, mne.create_info(["C3", "Cz", "C4"], 100, "eeg"), verbose=0)
        labels = ["left", "right", "right", "right"] * 5
        onsets, durations = [*range(4, 82, 4), 24.5], [0] * 20 + [0.2]
        raw.set_annotations(mne.Annotations(onsets, durations, [*labels, "BAD_blink"]))
        (folder / "1").mkdir(parents=True, exist_ok=True)
        raw.save(folder / f"1/day{session}_raw.fif", verbose="error")


@pytest.fixture(scope="module")
def train(tmp_path_factory):
    folder = tmp_path_factory.mktemp("settings")
    write_recordings(folder / "data")

    @cache
    def train(*parts, output="output"):
        given = {}
        for word in " ".join([BASE, *parts]).format(data=folder / "data").split():
            key = word.partition("=")[0]
            if key in ("model", "dataset"):
                given = {k: v for k, v in given.items() if not k.startswith(f"{key}.")}
            given[key] = word
        overrides = [*given.values(), f"output_dir={folder / output}"]
        return Fold(mibench.run(*overrides).iloc[0].to_dict(), overrides)

    return train


def weighs(name, weight):
    def check(before, after):
        history = after.history
        parts = ("reconstruction", "metric", "classification")
        total = sum(history[f"weight_{part}"] * history[f"val_{part}"] for part in parts)
        return (history[f"weight_{name}"] == weight).all() and np.allclose(history.val_loss, total)

    return check


def n_learned(fold):
    return fold.row["n_train"] + fold.row["n_validation"]


def moved(fold):
    return np.abs(fold.history["weight_classification"] - 1).max()


def rates(fold):
    return fold.history["lr"].to_numpy()


def differs(before, after):
    """For a setting whose exact effect has a test of its own parts."""
    return True


# A key's case: the overrides of both runs, its value in the second, and what must then hold
# beside a change in the predictions.
def cv(splitter):
    return "{{_target_:sklearn.model_selection." + splitter + "}}"


CASES = {
    "seed": ("", "1", lambda a, b: a.split == b.split and b.row["seed"] == 1),
    "subjects": (
        "dataset.n_subjects=4 protocol=loso model=csp",
        "[1,2,3]",
        lambda a, b: n_learned(b) == 120,
    ),
    "search": ("", "{{trainer.lr:[0.1,0.2]}}", lambda a, b: f"={rates(b)[0]}" in b.row["chosen"]),
    "search_trials": (
        "search={{trainer.lr:{{low:1e-3,high:0.1,log:true}}}} search_trials=1",
        "8",
        lambda a, b: b.row["val_accuracy"] >= a.row["val_accuracy"],
    ),
    "validation": (
        "trainer.monitor=last",
        "if_needed",
        lambda a, b: (
            (a.row["n_train"], b.row["n_train"], b.row["n_validation"]) == (24, 30, 0)
            and b.split["train"] == {"1": "0-29"}
            and np.isnan(b.row["val_accuracy"])
        ),
    ),
    "preprocess.channels": ("", "[C4,C3]", lambda a, b: (b.signals == a.signals[:, [4, 2]]).all()),
    "preprocess.exclude": ("", "[FC3]", lambda a, b: (b.signals == a.signals[:, 1:]).all()),
    "preprocess.tmin": (
        "preprocess.band=null preprocess.sfreq=128",
        "0.5",
        lambda a, b: (b.signals == a.signals[..., 64:]).all(),
    ),
    "preprocess.tmax": (
        "preprocess.band=null preprocess.sfreq=128",
        "2",
        lambda a, b: b.signals.shape[-1] == 256 and (a.signals == b.signals[..., :128]).all(),
    ),
    "preprocess.sfreq": ("", "80", lambda a, b: b.signals.shape[-1] == 80),
    "preprocess.band": ("", "[16,30]", lambda a, b: b.power(9, 12) < 0.01 * a.power(9, 12)),
    "preprocess.order": ("", "1", lambda a, b: b.power(38, 45) > 10 * a.power(38, 45)),
    "preprocess.causal": ("", "true", lambda a, b: np.abs(b.signals[..., 0]).max() < 1e-4),
    "preprocess.continuous": (
        f"{FILES} preprocess.causal=true",
        "true",
        lambda a, b: np.abs(b.signals[..., 0]).mean() > 1,
    ),
    "preprocess.edges": (
        "preprocess.band=null preprocess.sfreq=64",
        "extend",
        # The FFT keeps each trial's mean exactly; both ways agree away from the ends.
        lambda a, b: (
            not np.allclose(a.signals.mean(-1), b.signals.mean(-1), atol=1e-3)
            and np.corrcoef(a.signals[..., 8:-8].ravel(), b.signals[..., 8:-8].ravel())[0, 1] > 0.95
        ),
    ),
    "preprocess.notch": (
        "preprocess.tmax=4",
        "20",
        lambda a, b: b.power(19.7, 20.3) < 0.02 * a.power(19.7, 20.3) < b.power(9, 12),
    ),
    "preprocess.average_reference": (
        "",
        "true",
        lambda a, b: np.abs(b.signals.sum(1)).max() < 1e-3,
    ),
    "preprocess.zscore": ("", "true", lambda a, b: np.allclose(b.signals.std(-1), 1, atol=1e-4)),
    "preprocess.align": (
        "",
        "euclidean",
        lambda a, b: (
            np.allclose(b.mean_covariance(slice(30, 60)), np.eye(7), atol=1e-3)
            and "aligned on unlabelled test data" in b.row["marks"]
        ),
    ),
    "preprocess.align_online": (
        "preprocess.align=euclidean",
        "true",
        lambda a, b: np.allclose(b.mean_covariance([30]), np.eye(7), atol=1e-3),
    ),
    "preprocess.reject": (
        f"{FILES} folds=[1]",
        "500",
        lambda a, b: (n_learned(a), n_learned(b), b.row["n_test"]) == (20, 19, 20),
    ),
    "preprocess.reject_marked": (
        FILES,
        "true",
        lambda a, b: (n_learned(b), b.row["n_test"]) == (19, 20),
    ),
    "preprocess.reject_test": (
        f"{FILES} preprocess.reject=500 preprocess.reject_marked=true",
        "true",
        lambda a, b: (
            set(a.predictions.trial) - set(b.predictions.trial) == {22, 25}
            and b.row["marks"].startswith("rejected test trials")
        ),
    ),
    "loss.rule": (MULTI, "alphagrad", lambda a, b: np.ptp(b.history.weight_metric) > 0),
    "loss.beta1": (MULTI, "3", weighs("reconstruction", 3)),
    "loss.beta2": (MULTI, "3", weighs("metric", 3)),
    "loss.beta3": (MULTI, "3", weighs("classification", 3)),
    "loss.alpha": (f"{MULTI} loss=alphagrad", "1e-5", lambda a, b: moved(b) < 0.01 * moved(a)),
    "loss.warmup_epochs": (
        f"{MULTI} loss=gradapprox trainer.max_epochs=6 trainer.monitor=last",
        "6",
        lambda a, b: moved(b) == 0 < moved(a),
    ),
    "loss.equal_windows": (
        f"{MULTI} loss=gradapprox trainer.max_epochs=8 trainer.batch_size=6 trainer.monitor=last "
        "loss.equal_windows=false",
        "true",
        differs,
    ),
    # A quarter of these trials are left ones, and there is nothing to learn but that.
    "loss.class_weights": (
        f"{FILES} model=eegnet model.kernels=[8,4] trainer.lr=0.02 trainer.max_epochs=8 "
        "trainer.monitor=last",
        "true",
        lambda a, b: b.predictions.p_left.mean() > a.predictions.p_left.mean() + 0.02,
    ),
    "trainer.max_epochs": ("trainer.monitor=last", "5", lambda a, b: len(b.history) == 5),
    "trainer.min_epochs": (
        "trainer.max_epochs=9 trainer.patience=1 trainer.min_delta=9",
        "6",
        lambda a, b: (len(a.history), len(b.history)) == (2, 6),
    ),
    "trainer.min_delta": (
        "trainer.max_epochs=5 trainer.patience=2",
        "9",
        lambda a, b: (len(a.history), len(b.history)) == (5, 3),
    ),
    "trainer.patience": (
        "trainer.max_epochs=9 trainer.patience=1 trainer.min_delta=9",
        "4",
        lambda a, b: len(b.history) == 5,
    ),
    "trainer.batch_size": ("", "4", differs),
    "trainer.shuffle": ("", "false", differs),
    "trainer.balanced": ("", "true", differs),
    "trainer.optimizer": (
        "trainer.weight_decay=50",
        "adamw",
        lambda a, b: b.norm() < 0.9 * a.norm(),
    ),
    "trainer.lr": ("", "0.02", lambda a, b: (rates(b) == 0.02).all()),
    "trainer.weight_decay": (
        "trainer.lr=0.02 trainer.monitor=last",
        "10",
        lambda a, b: b.norm() < 0.9 * a.norm(),
    ),
    "trainer.schedule": ("", "cosine", lambda a, b: np.allclose(rates(b), [1e-3, 7.5e-4, 2.5e-4])),
    "trainer.min_lr": (
        "trainer.schedule=cosine",
        "5e-4",
        lambda a, b: np.allclose(rates(b), [1e-3, 7.5e-4, 5e-4]),
    ),
    "trainer.plateau_patience": (
        f"{STALLS} trainer.schedule=plateau trainer.plateau_patience=99 trainer.average_epochs=12",
        "1",
        lambda a, b: np.ptp(rates(a)) == 0 and set(rates(b)[1:] / rates(b)[:-1]) <= {1, 0.5},
    ),
    "trainer.monitor": (
        f"{STALLS} trainer.max_epochs=30",  # in few epochs, both may pick the same one
        "accuracy",
        lambda a, b: (
            a.selected.val_loss.item() == a.history.val_loss.min()
            and b.selected.val_accuracy.item() == b.history.val_accuracy.max()
            and b.selected.val_accuracy.item() == pytest.approx(b.row["val_accuracy"])
        ),
    ),
    "trainer.ties": (
        "trainer.monitor=accuracy trainer.max_epochs=8",
        "first",
        lambda a, b: b.selected.index.item() == b.history.val_accuracy.idxmax(),
    ),
    "trainer.average_epochs": (
        "",
        "2",
        lambda a, b: set(b.selected.index) == set(b.history.nsmallest(2, "val_loss").index),
    ),
    "trainer.precision": (
        "",
        "bf16-mixed",
        lambda a, b: np.allclose(a.probabilities, b.probabilities, atol=0.05),
    ),
    "trainer.gradient_clip_val": (
        "trainer.lr=0.01",
        "1e-12",
        lambda a, b: b.history.train_loss.iloc[-1] > a.history.train_loss.iloc[-1],
    ),
    "trainer.callbacks": (
        "trainer.monitor=last",
        "[{{_target_:lightning.pytorch.callbacks.EarlyStopping,monitor:val_loss,min_delta:9,patience:1}}]",
        lambda a, b: len(b.history) == 2,
    ),
    "finetune.enabled": (
        "dataset.n_subjects=2 protocol=multi_source finetune.max_epochs=2",
        "true",
        lambda a, b: list(b.history.stage) == ["pretrain"] * 3 + ["finetune"] * 2,
    ),
    "finetune.pretrain_on_target": (TUNED, "true", differs),
    "finetune.head_epochs": (TUNED, "4", lambda a, b: len(b.epochs("head")) == 4),
    "finetune.max_epochs": (TUNED, "4", lambda a, b: len(b.epochs("finetune")) == 4),
    "finetune.lr": (TUNED, "0.03", lambda a, b: list(rates(b)) == [1e-3] * 3 + [0.03] * 2),
    "finetune.batch_size": (
        TUNED,
        "4",
        lambda a, b: a.epochs("pretrain").equals(b.epochs("pretrain")),
    ),
    "augment.eegsym": ("", "0.9", differs),
    "augment.recombine": ("", "0.9", differs),
    "augment.n_segments": ("augment.recombine=0.9", "2", differs),
    "augment.shift": ("", "0.9", differs),
    "augment.max_shift": ("augment.shift=0.9", "0.05", differs),
    "augment.mirror": ("", "0.9", differs),
    "ensemble.seeds": (
        "",
        "3",
        lambda a, b: b.history.groupby("member").train_loss.first().nunique() == 3,
    ),
    "ensemble.folds": ("", "2", lambda a, b: len(b.decoder.members) == 2),
    "ensemble.also": (
        "",
        "[{{_target_:mibench.models.classical.CSP}}]",
        lambda a, b: type(b.decoder.members[1].model).__name__ == "CSP",
    ),
    "protocol.seed": (
        "model=csp",
        "1",
        lambda a, b: a.split["validation"] != b.split["validation"],
    ),
    "protocol.n_folds": ("model=csp", "3", lambda a, b: b.row["n_validation"] == 10),
    "protocol.validation_size": (
        "model=csp protocol=holdout",
        "20",
        lambda a, b: b.row["n_validation"] == 20,
    ),
    "protocol.train_size": (
        "model=csp protocol=holdout",
        "30",
        lambda a, b: b.split["train"] == {"1": "0-29"},
    ),
    "protocol.n_trials": (
        "dataset.n_subjects=2 model=csp protocol=calibration",
        "7",
        lambda a, b: b.split["train"] == {"1": "0-6", "2": "0-59"},
    ),
    "protocol.others": (
        "dataset.n_subjects=2 model=csp protocol=calibration",
        "false",
        lambda a, b: b.split["train"] == {"1": "0-19"},
    ),
    "protocol.earlier_only": (
        "model=csp protocol=cross_session",
        "true",
        lambda a, b: (a.split["test"], b.split["test"]) == ({"1": "0-29"}, {"1": "30-59"}),
    ),
    "protocol.test_size": ("model=csp protocol=holdout", "9", lambda a, b: b.row["n_test"] == 9),
    "protocol.cv": (
        f"model=csp protocol=splitter protocol.cv={cv('KFold')}",
        cv("KFold,n_splits:3"),
        lambda a, b: (a.row["n_test"], b.row["n_test"]) == (12, 20),
    ),
    "protocol.groups": (
        f"dataset.n_subjects=3 model=csp protocol=splitter protocol.cv={cv('LeaveOneGroupOut')} "
        "protocol.groups=session",
        "subject",
        lambda a, b: (a.row["n_test"], b.row["n_test"]) == (30, 60),
    ),
    "protocol.shuffle": (
        "model=csp protocol=kfold",
        "false",
        lambda a, b: b.split["test"] == {"1": "0-5"},
    ),
}

# Settings that change no prediction, or that need more than a second run: the tests that name them.
ELSEWHERE = {
    "preprocess.bad_trials": "test_settings.py",
    "trainer.threads": "test_settings.py",
    "trainer.accelerator": "test_devices.py",
    "trainer.logger": "test_lightning.py",
    "trainer.checkpoint_minutes": "test_long_folds.py",
    "finetune.layers": "test_weights.py",
    "protocol.purge": "test_trial_identity.py",
    "protocol.pretrain": "test_trial_identity.py",
    "test_subjects": "test_command.py",
    "folds": "test_command.py",
    "predict.mirror": "test_prediction_steps.py",
    "predict.recenter": "test_prediction_steps.py",
    "preprocess.steps": "test_steps.py",
    "augment.steps": "test_augment_steps.py",
    "fit_all": "test_deploy.py",
    "name": "test_tracking.py",
    "n_jobs": "test_resume.py",
    "data_dir": "test_public_download.py",
    "output_dir": "test_command.py",
}
# These are passed on whole: to a model, a source, MLflow and submitit, which have their own tests.
GROUPS = ("model", "dataset", "tracking", "launcher")
DERIVED = ("names", "pretrain", "protocol.name")


def test_every_setting_has_a_test():
    blank = Config(model={}, dataset={}, protocol={}).model_dump(exclude={*GROUPS, *DERIVED})
    keys = {*dotted(blank), *(f"protocol.{n}" for p in PROTOCOLS.values() for n in p.model_fields)}
    assert keys - {*DERIVED} == {*CASES, *ELSEWHERE}
    for key, file in ELSEWHERE.items():
        name = key.rpartition(".")[2]
        assert re.search(rf"\b{name}=", next(ROOT.glob(f"tests/**/{file}")).read_text("utf-8")), key


@pytest.mark.parametrize("key", CASES)
def test_a_setting_acts_as_documented(train, key):
    common, value, holds = CASES[key]
    before, after = train(common), train(common, f"{key}={value}")
    assert not np.array_equal(before.probabilities, after.probabilities)
    assert holds(before, after)


def test_a_trial_that_reaches_outside_its_recording_is_refused_or_dropped(train):
    with pytest.raises(mibench.MibenchError, match="reaches outside the recording"):
        train(FILES, "preprocess.tmax=3")
    assert train(FILES, "preprocess.tmax=3 preprocess.bad_trials=drop").row["n_test"] == 19


def test_threads_reach_the_fold_and_no_further(train, monkeypatch):
    import torch

    from mibench.models.eegnet import EEGNet

    seen, before = set(), torch.get_num_threads()
    monkeypatch.setattr(EEGNet, "finish", lambda self: seen.add(torch.get_num_threads()))
    train("trainer.threads=3", output="threads")
    assert (seen, torch.get_num_threads()) == ({3}, before)


@pytest.mark.parametrize(
    ("common", "idle"),
    [
        (
            "",
            "loss.beta1=3 loss.beta2=3 loss.alpha=0.5 loss.warmup_epochs=9 loss.equal_windows=true "
            "finetune.lr=0.1 finetune.batch_size=4 finetune.head_epochs=2 finetune.max_epochs=3 "
            "finetune.pretrain_on_target=true finetune.layers=all trainer.min_lr=0.1 "
            "trainer.plateau_patience=1 trainer.ties=first augment.n_segments=3 search_trials=3 "
            "augment.max_shift=0.1 preprocess.reject_test=true protocol.purge=true "
            "validation=if_needed",
        ),
        ("model=csp", "trainer.lr=0.5 trainer.shuffle=false loss.beta3=2 ensemble.seeds=2"),
        ("model=csp model.classifier=linear_svm", "validation=if_needed"),
        (f"{MULTI} trainer.monitor=last loss=gradapprox", "validation=if_needed"),
        ("preprocess.band=null", "preprocess.order=2 preprocess.causal=true"),
        ("preprocess.causal=true", "preprocess.continuous=true"),
        ("trainer.monitor=last", "trainer.patience=1 trainer.min_delta=0.5 trainer.min_epochs=2"),
        ("trainer.balanced=true", "trainer.shuffle=false"),
        ("preprocess.channels=[C3,Cz]", "augment.mirror=0.5"),
        (f"{MULTI} loss.beta2=0", "model.margin=9"),
        ("model=csp protocol=holdout", "protocol.seed=1"),
    ],
)
def test_an_idle_setting_is_noted_names_the_same_run_and_truly_changes_nothing(train, common, idle):
    with pytest.warns(UserWarning) as notes:
        afresh = train(common, idle, output=f"afresh{hash(idle)}")
    noted = {str(note.message).partition(" has no effect")[0] for note in notes}
    assert noted >= {word.partition("=")[0] for word in idle.split()}
    assert afresh.folder.parts[-3:] == train(common).folder.parts[-3:]
    assert np.array_equal(afresh.probabilities, train(common).probabilities)


@pytest.mark.parametrize("model", ["", "model=tangent_space"])
def test_each_score_is_of_its_own_trials(train, model):
    fold = train(model, "dataset.effect=0.4 trainer.lr=0.05")
    labels = load_config_trials(fold.config).labels
    probabilities = fold.decoder.score_trials(fold.signals)
    right = probabilities[np.arange(60), labels]
    for name, prefix in (("validation", "val_"), ("test", "")):
        spans = [list(map(int, span.split("-"))) for span in fold.split[name]["1"].split(",")]
        rows = [row for span in spans for row in range(span[0], span[-1] + 1)]
        assert fold.row[f"{prefix}accuracy"] == pytest.approx(np.mean(right[rows] > 0.5))
        assert fold.row[f"{prefix}log_loss"] == pytest.approx(-np.log(right[rows]).mean(), rel=1e-4)
    assert fold.row["val_accuracy"] != fold.row["accuracy"]


def test_a_transfer_fold_starts_from_the_pretrained_network(train):
    pretrain = "protocol.pretrain=[{{dataset:simulated,seed:1,n_subjects:1,n_trials:20}}]"
    fold = train("dataset.n_subjects=3 protocol=transfer finetune.max_epochs=0", pretrain)
    pretrained = mibench.load_decoder(fold.folder.parents[1] / "pretrained")
    np.testing.assert_allclose(fold.probabilities, pretrained.score_trials(fold.signals[:60]))
