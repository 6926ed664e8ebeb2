"""`predict.mirror` and `predict.recenter`, against the plain decoder's probabilities."""

import numpy as np
import pytest
from scipy.special import expit, logit
from studies import tiny

import mibench
from mibench.config import load_config
from mibench.csv_files import read_csv
from mibench.runs.study import load_config_trials

pytestmark = pytest.mark.filterwarnings("ignore:.*:UserWarning")
STUDY = ["model=csp", "dataset.effect=0.3", "test_subjects=[1]", "folds=[0]"]


def fold(tmp_path, *overrides):
    row = mibench.run(*tiny(tmp_path, *STUDY, *overrides)).iloc[0]
    right = read_csv(tmp_path / row["folder"] / "predictions.csv")["p_right_hand"].to_numpy()
    return row, right


def test_mirroring_averages_the_logits_of_a_trial_and_of_its_mirror_image(tmp_path):
    plain, _ = fold(tmp_path)
    row, found = fold(tmp_path, "predict.mirror=true")
    trials = load_config_trials(load_config(tiny(tmp_path, *STUDY)))
    signals = trials.signals[np.flatnonzero(trials.is_test & (trials.subject == "1"))]
    assert trials.ch_names == ["FC3", "FC4", "C3", "Cz", "C4", "CP3", "CP4"]
    score = mibench.load_decoder(plain["folder"]).score_trials
    own, mirrored = score(signals)[:, 1], score(signals[:, [1, 0, 4, 3, 2, 6, 5]])[:, 0]
    np.testing.assert_allclose(found, expit((logit(own) + logit(mirrored)) / 2), atol=1e-6)
    saved = mibench.load_decoder(row["folder"]).score_trials(signals)[:, 1]
    np.testing.assert_allclose(saved, found, atol=1e-9)
    assert "adapted" not in row["marks"]


def test_recentring_subtracts_each_sessions_median_logit_and_is_marked(tmp_path):
    _, plain = fold(tmp_path, "protocol=loso")
    row, found = fold(tmp_path, "protocol=loso", "predict.recenter=true")
    sessions = logit(plain).reshape(2, -1)
    expected = expit(sessions - np.median(sessions, axis=1, keepdims=True)).ravel()
    np.testing.assert_allclose(found, expected, atol=1e-6)
    assert "adapted to unlabelled test data" in row["marks"]


@pytest.mark.parametrize(
    ("change", "message"),
    [("preprocess.channels=[C3,Cz]", "symmetric montage"), ("dataset.n_classes=4", None)],
)
def test_mirroring_needs_a_symmetric_montage_and_keeps_unsided_classes(tmp_path, change, message):
    if message:
        with pytest.raises(mibench.MibenchError, match=message):
            fold(tmp_path, "predict.mirror=true", change)
    else:
        assert fold(tmp_path, "predict.mirror=true", change, "dataset.effect=0.9")[0]["kappa"] > 0.5
