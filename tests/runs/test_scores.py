import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn import metrics, svm

from mibench.csv_files import read_csv, write_csv
from mibench.models.classifiers import _fit_svm, probabilities
from mibench.runs.scores import METRICS, by_subject, score


@given(st.integers(2, 4), st.integers(0, 1000))
def test_scores_are_scikit_learns(n_classes, seed):
    rng = np.random.default_rng(seed)
    labels = np.r_[np.arange(n_classes), rng.integers(n_classes, size=20)]
    p = rng.dirichlet(np.ones(n_classes), len(labels))
    predicted, two = p.argmax(axis=1), n_classes == 2
    assert score(labels, p) == pytest.approx(
        {
            "accuracy": metrics.accuracy_score(labels, predicted),
            "f1": metrics.f1_score(labels, predicted, average="binary" if two else "macro"),
            "kappa": metrics.cohen_kappa_score(labels, predicted),
            "f1_macro": metrics.f1_score(labels, predicted, average="macro"),
            "balanced_accuracy": metrics.balanced_accuracy_score(labels, predicted),
            "auc": metrics.roc_auc_score(labels, p[:, 1] if two else p, multi_class="ovr"),
            "log_loss": metrics.log_loss(labels, p),
        }
    )


@pytest.mark.parametrize("kernel", ["linear", "rbf", "sigmoid"])
def test_an_svm_reduced_to_arrays_decides_as_before(kernel):
    features = np.random.default_rng(0).standard_normal((60, 4))
    labels, settings = (features[:, 0] > 0).astype(int), {"kernel": kernel, "gamma": 0.1}
    found = probabilities(_fit_svm((features[:40], labels[:40]), **settings), features[40:])
    expected = svm.SVC(**settings).fit(features[:40], labels[:40]).decision_function(features[40:])
    np.testing.assert_allclose(np.log(found[:, 1] / found[:, 0]), expected, atol=1e-8)


def test_names_stay_text_in_a_spreadsheet_and_when_read_back(tmp_path):
    names = ["=SUM(A1)", "@x", "-1", "01", "NA", "'quoted", "é, b"]
    write_csv(tmp_path / "table.csv", pd.DataFrame({"subject": names, "value": -0.5}))
    assert (tmp_path / "table.csv").read_text("utf-8").splitlines()[1:4] == [
        "'=SUM(A1),-0.5",
        "'@x,-0.5",
        "-1,-0.5",
    ]
    assert read_csv(tmp_path / "table.csv")["subject"].tolist() == names


def test_a_subjects_score_is_the_mean_of_folds_that_share_their_test_trials():
    values = dict.fromkeys([*METRICS, "val_accuracy"], (0.5, 0.7, 0.9))
    subjects = by_subject(pd.DataFrame({"subject": ["b", "b", "a"], **values}))
    assert subjects["kappa"].to_dict() == pytest.approx({"b": 0.6, "a": 0.9})
    assert subjects["n_folds"].tolist() == [2, 1]


def test_f1_of_a_class_that_is_neither_there_nor_named_is_undefined():
    scores = score(np.array([0, 0]), np.array([[0.9, 0.1], [0.8, 0.2]]))
    assert np.isnan(scores["f1"]) and scores["accuracy"] == scores["f1_macro"] == 1
