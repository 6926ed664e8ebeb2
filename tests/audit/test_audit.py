import json

import numpy as np
import pytest
from studies import only_run

from mibench.audit.controls import permutation_test
from mibench.audit.verdict import region_of

STUDY = ["model=csp", "dataset.n_subjects=3", "dataset.n_trials=40", "folds=[0]"]


@pytest.fixture
def audit(command, tmp_path):
    def run(*overrides):
        status, out, _ = command(
            "audit", "tracking.enabled=false", f"output_dir={tmp_path}", *overrides
        )
        found = json.loads((only_run(tmp_path) / "audit.json").read_text())
        assert status == 0 and found["verdict"] in out
        return found | {part["name"]: part for part in found["controls"] + found["removals"]}

    return run


def test_clean_data_pass_and_the_model_relies_on_the_rhythms(audit, tmp_path):
    found = audit(*STUDY, "tracking.enabled=true")
    assert not found["flagged"] and all(c["not_run"] is None for c in found["controls"])
    assert found["rhythms"]["accuracy"] > 0.9
    assert found["8-13 Hz"]["loss"] > 0.2 and found["sensorimotor"]["loss"] > 0.3
    assert found["below 4 Hz"]["not_run"] and found["occipital"]["not_run"]

    from tracked import mlflow_runs

    assert mlflow_runs(tmp_path)[1][0].data.tags["audit_verdict"] == found["verdict"]


def test_a_planted_gaze_is_flagged(audit):
    found = audit(*STUDY, "dataset.gaze=10", "dataset.effect=0", "preprocess.band=[1,30]")
    assert [control["name"] for control in found["controls"] if control["flagged"]] == ["eyes"]
    assert "does not show motor imagery" in found["verdict"]


def test_blocks_muscle_and_an_early_signal_are_flagged(audit, tmp_path):
    rng, labels = np.random.default_rng(0), np.arange(120) // 10 % 2
    signals, times = 10 * rng.standard_normal((120, 2, 600)), np.arange(600) / 200 - 1
    signals[labels == 1] += 10 * np.sin(2 * np.pi * 70 * times) + 10 * np.sin(
        20 * np.pi * times
    ) * (times < 0)
    (folder := tmp_path / "data/1").mkdir(parents=True)
    np.savez(folder / "1.npz", X=signals, y=labels, sfreq=200, ch_names=["C3", "C4"])
    files = ["dataset=files", f"dataset.path={folder.parent}", "dataset.tmin=-1"]
    found = audit("model=csp", "protocol=kfold", *files)
    flagged = [control["name"] for control in found["controls"] if control["flagged"]]
    assert flagged == ["before the cue", "muscle", "trial order"]
    assert "no EOG channel" in found["eyes"]["not_run"] and "Not ruled out" in found["verdict"]


@pytest.mark.filterwarnings("ignore")
def test_physionets_frontal_signal_is_flagged(audit, real_data):
    where = [f"data_dir={real_data}/mne_data", "subjects=[1,2,3,4,5,6]"]
    found = audit("model=csp", "dataset=physionet", "protocol=loso", *where)
    assert found["eyes"]["flagged"] and found["eyes"]["accuracy"] > found["rhythms"]["accuracy"]


def test_the_permutation_test_against_exact_counting():
    # One of the 20 ways to place three of six labels gets them all right.
    labels = np.array([0, 0, 0, 1, 1, 1])
    found = permutation_test(labels, labels, np.zeros(6))
    assert found == pytest.approx((1, 0.5, 0.05), abs=0.015)


def test_regions():
    names = ["Fp1", "FC3", "CP4", "T3", "Pz", "PO7", "EOG1"]
    expected = [
        "frontal",
        "sensorimotor",
        "sensorimotor",
        "temporal",
        "parietal",
        "occipital",
        None,
    ]
    assert list(map(region_of, names)) == expected


def write_subjects(folder, n_subjects, make):
    """Two sessions each of `make(subject, rng)`: trials on F7, F8, C3 and C4, and labels."""
    for subject in range(1, n_subjects + 1):
        (folder / str(subject)).mkdir(parents=True)
        for session in (1, 2):
            signals, labels = make(subject, np.random.default_rng([subject, session]))
            described = {"sfreq": 100, "ch_names": ["F7", "F8", "C3", "C4"]}
            np.savez(folder / f"{subject}/{session}.npz", X=signals, y=labels, **described)
    return ["model=csp", "dataset=files", f"dataset.path={folder}", "folds=[0]"]


def test_classes_in_blocks_are_flagged_though_another_session_is_tested(audit, tmp_path):
    def drifting_alpha(subject, rng):
        signals = rng.normal(0, 10, (40, 4, 100))
        alpha = np.sin(0.2 * np.pi * np.arange(100) + rng.uniform(0, 7, (40, 1)))
        signals[:, 2] += np.linspace(0, 40, 40)[:, None] * alpha
        return signals, np.arange(40) // 20

    found = audit(*write_subjects(tmp_path / "data", 2, drifting_alpha))
    assert found["accuracy"] > 0.8 and found["trial order"]["group_flagged"]
    assert "No filter removes an effect of trial order" in found["verdict"]


@pytest.mark.parametrize("protocol", ["subject_dependent", "loso"])
def test_one_subject_of_twelve_is_named(audit, tmp_path, protocol):
    def one_looks_aside(subject, rng):
        signals, labels = rng.normal(0, 10, (30, 4, 100)), rng.permutation(np.arange(30) % 2)
        if subject == 7:
            signals[:, 0] += np.outer(labels - 0.5, np.linspace(0, 200, 100))
        return signals, labels

    found = audit(*write_subjects(tmp_path / "data", 12, one_looks_aside), f"protocol={protocol}")
    assert list(found["eyes"]["subjects"]) == ["7"] and "subject 7: " in found["verdict"]


@pytest.mark.parametrize("kind", ["nearest mean", "neighbours"])
def test_p_values_are_uniform_on_noise_under_cross_validation(kind, monkeypatch):
    from mibench.audit import controls

    monkeypatch.setattr(controls, "N_PERMUTATIONS", 99)
    subjects, rows = np.repeat(["1", "2", "3"], 40), np.arange(120).reshape(3, 40)
    folds = [(np.setdiff1d(own, part), part) for own in rows for part in np.split(own, 5)]
    p_values = []
    for seed in range(1, 301):
        rng = np.random.default_rng(seed)
        decode = controls.neighbours(list(rows), 2)
        if kind == "nearest mean":
            decode = controls.nearest_mean(rng.normal(size=(120, 4)), folds, 2)
        scores = controls.accuracies(decode, rng.integers(2, size=120), subjects)
        least = min(each.p for each in controls.of_subjects(scores).values())
        p_values.append([controls.of_group(scores).p, least])
    # 30 of 300 are due at or below 0.1, with an SD of 5.2.
    assert all(15 <= count <= 45 for count in np.sum(np.array(p_values) <= 0.1, axis=0))
