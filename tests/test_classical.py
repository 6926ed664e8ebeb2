"""The classical pipelines against SciPy, pyRiemann and cases worked by hand."""

import numpy as np
import pytest
from pyriemann.estimation import Covariances
from pyriemann.tangentspace import TangentSpace as ReferenceTangentSpace
from test_report import store
from test_report_paper import led_by

from mibench.errors import MibenchError
from mibench.models.classical import TangentSpace
from mibench.report.methods import methods_paragraph
from mibench.report.results import gather
from mibench.runs.store import stored_runs


def noise(*shape):
    return np.random.default_rng(0).normal(0, 10, shape).astype(np.float32)


def fitted(model, signals, labels):
    examples = model.transform(signals), labels
    model.fit(examples, examples)
    return model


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
