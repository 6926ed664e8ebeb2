import json

import numpy as np
import pytest
from studies import only_run

from mibench.audit.controls import permutation_test
from mibench.audit.removal import region_of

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

    from test_tracking import mlflow_runs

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
