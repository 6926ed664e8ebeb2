"""The classical pipelines against SciPy, pyRiemann and cases worked by hand."""

import numpy as np
import pytest
from pyriemann import spatialfilters
from pyriemann.estimation import Covariances
from pyriemann.geometry.distance import distance_riemann
from pyriemann.geometry.mean import mean_riemann
from pyriemann.tangentspace import TangentSpace as ReferenceTangentSpace
from reports import led_by, store
from scipy.linalg import expm
from scipy.signal import butter, sosfiltfilt
from sklearn.feature_selection import mutual_info_classif

from mibench.data.preprocess import filter_bank
from mibench.errors import MibenchError
from mibench.models import _features as riemann
from mibench.models._features import mutual_information
from mibench.models.classical import CSP, TangentSpace
from mibench.report.methods import methods_paragraph
from mibench.report.results import gather
from mibench.runs.store import stored_runs


def noise(*shape):
    return np.random.default_rng(0).normal(0, 10, shape).astype(np.float32)


def fitted(model, signals, labels):
    examples = model.transform(signals), labels
    model.fit(examples, examples)
    return model


@pytest.mark.parametrize("shape", [(1, 1, 2), (3, 2, 22), (30, 20, 401), (2, 300, 110)])
def test_the_filter_bank_is_scipys_forward_and_backward_filter(shape):
    signals, bands = noise(*shape).astype(float) + 5000, [(0.5, 4), (8, 12), (36, 49)]
    for band, ours in zip(bands, filter_bank(signals, 100, bands).swapaxes(0, 1), strict=True):
        sections = butter(5, band, "bandpass", fs=100, output="sos")
        expected = sosfiltfilt(sections, signals, padlen=min(33, shape[-1] - 1))
        np.testing.assert_allclose(ours, expected, rtol=1e-6, atol=1e-7)


def test_covariances_run_through_the_bands_of_each_window_in_turn():
    signals, bands = noise(2, 3, 101), [(8, 13), (13, 30)]
    bank = filter_bank(signals, 100, bands)[1]
    expected = [np.cov(band[:, t : t + 50], bias=True) for t in (0, 50) for band in bank]
    ours = TangentSpace(100, bands=bands, n_windows=2).transform(signals)[1]
    np.testing.assert_allclose(ours, expected, rtol=1e-5)


@pytest.mark.parametrize(("n_classes", "trace_norm"), [(2, False), (2, True), (3, True)])
def test_csp_gives_pyriemanns_features(n_classes, trace_norm):
    labels = np.arange(50) % 5 % n_classes  # unequal classes
    model = CSP(100, n_filters=2, order="farthest", trace_norm=trace_norm)
    gains = np.random.default_rng(1).uniform(1, 3, (50, 6, 1))
    covariances = fitted(model, gains * noise(50, 6, 40), labels).transform(
        gains * noise(50, 6, 40)
    )
    traces = np.trace(covariances[:, 0], axis1=1, axis2=2)[:, None, None] if trace_norm else 1
    reference = spatialfilters.CSP(n_classes).fit(covariances[:, 0] / traces, labels)
    np.testing.assert_allclose(model.features(covariances), reference.transform(covariances[:, 0]))


@pytest.mark.parametrize(("order", "channels"), [("alternate", [0, 3]), ("farthest", [0, 1])])
def test_csp_takes_its_filters_in_the_order_asked_for(order, channels):
    covariances = np.array([np.diag([9.0, 5, 1, 1]), np.diag([1.0, 1, 1, 2])])[:, None]
    model = CSP(100, order=order, trace_norm=False)
    model.fit_features(covariances, np.array([0, 1]))
    assert np.abs(model.state["filters"][0]).argmax(axis=1).tolist() == channels


def scattered(n_matrices, size, spread):
    logarithms = np.random.default_rng(0).normal(0, spread, (n_matrices, size, size))
    return expm((logarithms + logarithms.swapaxes(1, 2)) / 2)


@pytest.mark.parametrize("case", [(1, 3, 1), (9, 1, 2), (40, 12, 0.1), (40, 12, 1), (5, 4, 2)])
def test_the_riemannian_mean_is_pyriemanns(case, monkeypatch):
    covariances = scattered(*case)
    expected = mean_riemann(covariances, tol=1e-7, maxiter=500)
    monkeypatch.delattr("pyriemann.geometry.mean.mean_riemann")  # Newton's steps must suffice
    assert distance_riemann(riemann.riemannian_mean(covariances), expected) < 2e-4


def test_a_mean_that_newton_does_not_reach_is_left_to_pyriemann(monkeypatch):
    monkeypatch.setattr(riemann, "MOST_STEPS", 0)
    covariances = scattered(9, 4, 1)
    assert distance_riemann(riemann.riemannian_mean(covariances), mean_riemann(covariances)) < 2e-4


@pytest.mark.parametrize(("n_trials", "repeats"), [(9, 1), (24, 1), (500, 1), (60, 5)])
def test_mutual_information_is_scikit_learns(n_trials, repeats):
    labels = np.arange(n_trials) % 3
    features = noise(n_trials, 5) + np.outer(labels, [0, 5, 20, 100, 0])
    features[:, 4] = 3  # as a flat channel gives
    features, labels = features.repeat(repeats, axis=0), labels.repeat(repeats)
    expected = mutual_info_classif(features, labels, random_state=0)
    np.testing.assert_allclose(mutual_information(features, labels), expected, atol=1e-12)


def test_delayed_copies_are_stacked_within_each_window():
    signals = np.array([[[1, 4, 2, 8, 5, 7, 3, 9, 6, 0, 2, 5]]], dtype=np.float32)
    by_hand = [[[2, 8, 5, 7], [1, 4, 2, 8]], [[6, 0, 2, 5], [3, 9, 6, 0]]]
    covariances = TangentSpace(100, n_windows=2, n_delays=1, delay=2).transform(signals)[0]
    np.testing.assert_allclose(covariances, [np.cov(each, bias=True) for each in by_hand], 1e-5)


def test_delay_augmented_features_are_pyriemanns_of_the_embedded_trials():
    signals = noise(20, 3, 120)
    embedded = np.concatenate([np.roll(signals, lag, -1)[..., 6:] for lag in (0, 3, 6)], axis=1)
    covariances = Covariances("scm").transform(embedded.astype(float))
    model = fitted(TangentSpace(100, n_delays=2, delay=3), signals, np.arange(20) % 2)
    expected = ReferenceTangentSpace().fit_transform(covariances)
    np.testing.assert_allclose(model.features(model.transform(signals)), expected, atol=1e-4)


def test_delays_tell_apart_rhythms_of_equal_power():
    labels, phases = np.arange(200) % 2, np.random.default_rng(1).uniform(0, 7, (200, 2, 1))
    angles = 2 * np.pi * np.where(labels, 10, 20)[:, None, None] * np.arange(100) / 100
    signals = noise(200, 2, 100) + 15 * np.sin(angles + phases).astype(np.float32)

    def accuracy(**settings):
        model = fitted(TangentSpace(100, **settings), signals[:100], labels[:100])
        return np.mean(model.predict_proba(signals[100:]).argmax(1) == labels[100:])

    assert accuracy() < 0.65 < 0.95 < accuracy(n_delays=1, delay=2)


def test_delays_longer_than_a_window_are_refused():
    with pytest.raises(MibenchError, match=r"up to 49 samples .* window of 50\. Lower model.n_del"):
        TangentSpace(100, n_windows=2, n_delays=7, delay=7).transform(noise(1, 2, 100))


@pytest.mark.parametrize(
    ("overrides", "said"),
    [
        ("model=tangent_space", None),
        ("model=tangent_space model.n_delays=4 model.delay=2", "(copies: 4; samples apart: 2)"),
        (
            "model=csp ensemble.also=[{_target_:mibench.models.classical.TangentSpace,n_delays:3}]",
            "(copies: 3; samples apart: 1)",
        ),
    ],
)
def test_the_methods_text_names_and_cites_delays(tmp_path, overrides, said):
    store(tmp_path, led_by(1), overrides)
    sentences = methods_paragraph(gather(stored_runs(tmp_path)))
    citing = [each.text for each in sentences if "carrara2024" in dict(each.references)]
    assert [said in text for text in citing] == ([True] if said else [])
