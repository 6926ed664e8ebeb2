import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pyriemann.geometry.mean import mean_riemann
from scipy import signal

from mibench.data import cache
from mibench.data.align import align
from mibench.data.channels import hemispheres, pick_channels
from mibench.data.preprocess import butterworth, preprocess
from mibench.data.simulated import Simulated
from mibench.data.source import match_names
from mibench.data.trials import Joined
from mibench.errors import MibenchError
from mibench.settings import Preprocess

RNG = np.random.default_rng(0)
MIXED = (RNG.standard_normal((4, 4)) @ RNG.standard_normal((30, 4, 200))).astype(np.float32)


@given(st.sampled_from([(8, 30), (None, 4), (1, None)]), st.integers(1, 6), st.integers(50, 200))
def test_the_zero_phase_filter_is_scipys(band, order, n_times):
    kind = "bandpass" if all(band) else "highpass" if band[0] else "lowpass"
    sos = signal.butter(
        order, band if all(band) else band[0] or band[1], kind, fs=100, output="sos"
    )
    x = MIXED[:2, :, :n_times].astype(float) + 50
    np.testing.assert_allclose(
        butterworth(x, 100, band, order), signal.sosfiltfilt(sos, x), atol=1e-9
    )


def test_the_causal_filter_sees_no_future_and_ignores_an_offset():
    x = MIXED[0].astype(float)
    whole, cut = (butterworth(v, 100, (1, 30), causal=True) for v in (x, x[:, :99] + 1e4))
    np.testing.assert_allclose(whole[:, :99], cut, atol=1e-6)


def test_a_rhythm_in_the_band_survives_and_others_do_not():
    times = np.arange(1000) / 250
    x = sum(np.sin(2 * np.pi * freq * times) for freq in (2, 15, 45))[None]
    kept = preprocess(x, 250, 400, Preprocess())[0]
    np.testing.assert_allclose(
        kept[60:-60], np.sin(0.3 * np.pi * np.arange(400))[60:-60], atol=0.01
    )


@pytest.mark.parametrize("kind", ["euclidean", "riemann"])
def test_alignment_makes_the_mean_covariance_the_identity(kind):
    aligned = align(MIXED, Preprocess(align=kind)).astype(float)
    covariances = aligned @ aligned.swapaxes(1, 2) / 200
    mean = covariances.mean(axis=0) if kind == "euclidean" else mean_riemann(covariances)
    np.testing.assert_allclose(mean, np.eye(4), atol=2e-3)


@pytest.mark.parametrize("kind", ["euclidean", "riemann"])
def test_online_alignment_uses_only_the_trials_so_far(kind):
    online = Preprocess(align=kind, align_online=True)
    np.testing.assert_allclose(align(MIXED, online)[:10], align(MIXED[:10], online), atol=1e-5)
    np.testing.assert_allclose(
        align(MIXED, online)[-1], align(MIXED, Preprocess(align=kind))[-1], atol=0.02
    )


def test_channels_match_whatever_their_spelling():
    assert pick_channels(["C3", "t7", "Fcz"], ["FCz.", "EEG T3-REF", " c3.."], "") == [2, 1, 0]


def test_hemispheres_pair_opposite_electrodes():
    assert hemispheres(["C4", "Cz", "FC5h", "C3", "FC6h"]) == ([2, 3], [1], [4, 0])
    with pytest.raises(MibenchError, match="F3"):
        hemispheres(["C3", "C4", "F3"])


def test_subject_numbers_match_padded_names_unless_ambiguous():
    assert match_names(["10", "1"], ["S01", "S10", "S11"], "subjects") == ["S01", "S10"]
    with pytest.raises(MibenchError, match="ambiguous"):
        match_names(["1"], ["A1", "B1"], "subjects")


@pytest.mark.parametrize(("effect", "low", "high"), [(0.8, 3, 30), (0, 0.8, 1.25)])
def test_simulated_imagery_weakens_the_opposite_rhythm(effect, low, high, tmp_path):
    source = Simulated(n_subjects=1, n_trials=60, effect=effect, ch_names=["C3", "C4"])
    trials = cache.load_trials(source, Preprocess(tmin=0.5, tmax=4), tmp_path)
    left, right = (trials.signals[trials.labels == label].var(axis=(0, 2)) for label in (0, 1))
    assert trials.simulated and low < left[0] / right[0] < high and low < right[1] / left[1] < high


def test_the_cache_is_mapped_and_keyed_by_the_settings(tmp_path, monkeypatch):
    def load(subjects=None, seed=0, **steps):
        source = Simulated(n_subjects=2, n_trials=4, ch_names=["C3"], seed=seed)
        return cache.load_trials(source, Preprocess(**steps), tmp_path, subjects)

    first = load()
    assert all(isinstance(part.base, np.memmap) for part in first.signals.parts)
    assert len({each.identity for each in (first, load(seed=1), load(order=4), load(["1"]))}) == 4
    assert load(order=4).origins == first.origins
    monkeypatch.setattr(cache, "prepare_subject", None)
    np.testing.assert_array_equal(load(["2"]).signals, first.signals[8:])


@pytest.mark.parametrize(
    "index", [4, -1, slice(1, 5), [4, 0], MIXED[:5, 0, 0] > 0, np.array([], int), (slice(None), 0)]
)
def test_joined_files_index_as_their_concatenation(index):
    joined = Joined([MIXED[:3], MIXED[3:5, ::-1]], [[0, 1, 2, 3], [3, 2, 1, 0]])
    np.testing.assert_array_equal(joined[index], MIXED[:5][index], strict=True)
