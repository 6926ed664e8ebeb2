"""Whatever happens to the test trials, the trained weights stay the same."""

from dataclasses import replace

import numpy as np
import pytest
from sklearn.model_selection import StratifiedKFold
from studies import noise_trials, only_run

import mibench
from mibench.protocols import PROTOCOLS
from mibench.runs import study

SETTINGS = {
    "splitter": ["protocol.cv={_target_:sklearn.model_selection.ShuffleSplit}"],
    "transfer": ["protocol.pretrain=[{dataset:simulated,seed:1}]", "finetune.max_epochs=2"],
    "multi_source": ["finetune.enabled=true", "finetune.max_epochs=2", "ensemble.folds=2"],
    "calibration": ["finetune.enabled=true", "finetune.max_epochs=2", "protocol.n_trials=10"],
}


def weights(trials, output_dir, monkeypatch, overrides):
    """The first fold's saved weights, and its test rows."""
    other = noise_trials(2, 30, identity="other")
    other = replace(other, signals=other.signals + 1)
    monkeypatch.setattr(
        study, "load_config_trials", lambda config: other if config.dataset["seed"] else trials
    )
    fixed = ["test_subjects=[2]", "folds=[0]", "trainer.max_epochs=2", "tracking.enabled=false"]
    mibench.run(*overrides, *fixed, f"output_dir={output_dir}")
    run = only_run(output_dir)
    files = sorted((run / "folds/2_0/decoder").glob("*.safetensors"))
    tested = mibench.csv_files.read_csv(run / "predictions.csv")["trial"].to_numpy()
    return [file.read_bytes() for file in files], 40 + tested


@pytest.mark.parametrize(
    "overrides",
    [
        *([f"protocol={name}", *SETTINGS.get(name, [])] for name in PROTOCOLS),
        ["model=wmb", "preprocess.sfreq=100", "preprocess.band=null", "search={f1:[2,4]}"],
        ["model=sfcnn", "protocol=kfold", "augment.recombine=0.5"],
        ["model=tsmnet", "protocol=kfold", "preprocess.sfreq=100"],  # in the tested sessions too
        ["model=fbcsp", "protocol=loso"],
        ["protocol.others=false", "protocol=calibration", "model=csp"],
        ["protocol.earlier_only=true", "protocol=cross_session", "model=csp"],
        [
            "protocol.groups=subject",
            "protocol=splitter",
            "protocol.cv={_target_:sklearn.model_selection.GroupKFold,n_splits:3}",
            "model=csp",
        ],
        ["validation=if_needed", "protocol=loso", "trainer.monitor=last"],
    ],
    ids=lambda overrides: overrides[0],
)
def test_test_trials_do_not_reach_the_weights(overrides, tmp_path, monkeypatch):
    trials, rng = noise_trials(), np.random.default_rng(1)
    original, test = weights(trials, tmp_path / "original", monkeypatch, overrides)
    assert original

    labels, signals = trials.labels.copy(), trials.signals.copy()
    labels[test] = 1 - labels[test]
    signals[test] = 100 * rng.standard_normal(signals[test].shape)
    for name, changed in (("labels", labels), ("signals", signals)):
        trials = replace(trials, **{name: changed})
        assert weights(trials, tmp_path / name, monkeypatch, overrides)[0] == original

    control = replace(trials, signals=signals[::-1].copy())
    assert weights(control, tmp_path / "control", monkeypatch, overrides)[0] != original


def test_a_stratified_splitter_reads_test_labels_only_to_pick_the_sets(tmp_path, monkeypatch):
    target = "sklearn.model_selection.StratifiedKFold"
    overrides = ["model=eegnet", "protocol=splitter", f"protocol.cv={{_target_:{target}}}"]
    trials, rng = noise_trials(), np.random.default_rng(1)
    original, test = weights(trials, tmp_path / "original", monkeypatch, overrides)

    signals = trials.signals.copy()
    signals[test] = 100 * rng.standard_normal(signals[test].shape)
    noisy = replace(trials, signals=signals)
    assert weights(noisy, tmp_path / "signals", monkeypatch, overrides)[0] == original

    labels = trials.labels.copy()
    labels[test] = 0
    relabelled = replace(trials, labels=labels)
    moved = weights(relabelled, tmp_path / "moved", monkeypatch, overrides)[1]
    assert moved.tolist() != test.tolist()

    # Once the splitter is made to pick the original sets, the test labels change nothing.
    split, true_labels = StratifiedKFold.split, trials.labels[trials.subject == "2"]

    def as_before(self, X, y, groups):
        return split(self, X, true_labels if len(y) == len(true_labels) else y)

    monkeypatch.setattr(StratifiedKFold, "split", as_before)
    assert weights(relabelled, tmp_path / "labels", monkeypatch, overrides)[0] == original


@pytest.mark.parametrize("model", ["eegnet", "csp"])
def test_calibration_never_sees_the_trials_after_its_first(model, tmp_path, monkeypatch):
    overrides = ["protocol=calibration", f"model={model}", *SETTINGS["calibration"]]

    def with_noise_in(rows, name):
        trials = noise_trials()
        trials.signals[rows] = 100 * np.random.default_rng(1).standard_normal((3, 100))
        return weights(trials, tmp_path / name, monkeypatch, overrides)[0]

    original = with_noise_in([], "original")
    assert with_noise_in(slice(50, 60), "later") == original
    assert with_noise_in(slice(40, 50), "first") != original
