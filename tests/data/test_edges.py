"""Drift and mains must stay out of the band, wherever a trial is resampled or filtered."""

import numpy as np
import pytest
import streaming
from scipy import signal

import mibench
from mibench.config import load_config
from mibench.data.epoching import cut_trials
from mibench.data.preprocess import butterworth, filter_bank, filtered, preprocess
from mibench.data.source import Recording
from mibench.data.trials import Trials
from mibench.deploy.predict import predict_recordings
from mibench.errors import MibenchError
from mibench.estimator import Classifier
from mibench.models.build import Shape, build_model
from mibench.runs.study import load_config_trials
from mibench.settings import Preprocess

NAMES = ["C3", "Cz", "C4"]
RATES = [125, 128, 160, 250, 500, 512, 1000, 249.7]
DISTURBANCES = ["drift", 50, 49.9, 60, 60.05]
FILTERS = {
    "default": {},
    "one second": {"tmax": 1},
    "half a second": {"tmax": 0.5},
    "causal": {"causal": True, "sfreq": 250},
    "continuous": {"causal": True, "continuous": True},
    "notch": {"notch": 50},
    "1-24 Hz": {"band": (1, 24)},
    "4-36 Hz": {"band": (4, 36), "sfreq": 256},
}
BANKS = ["fbcsp", "sfbcsp", "tangent_space", "fbcnet", "fbmsnet", "sfcnn", "sfcnn_deep"]


def noise(*shape):
    return np.random.default_rng(0).normal(0, 10, shape)


def disturbed(clean, sfreq, kind):
    """With an offset of 200 mV, and 11 mV/s of drift or 300 µV RMS of mains at `kind` Hz."""
    times = np.arange(clean.shape[-1]) / sfreq
    each = np.random.default_rng(1).uniform(0, 2 * np.pi, (*clean.shape[:-1], 1))
    if kind == "drift":
        return clean + 2e5 + 11e3 * times * np.sign(each - 2)
    return clean + 2e5 + 300 * np.sqrt(2) * np.sin(2 * np.pi * kind * times + each)


def recording(signals, sfreq):
    """A cue about every 5 s, from the first second on."""
    onsets = np.round(np.arange(1, signals.shape[1] / sfreq - 4, 5.013) * sfreq).astype(int)
    labels = ["left"] * len(onsets)
    return Recording(
        name="x", signals=signals, sfreq=sfreq, ch_names=NAMES, labels=labels, onsets=onsets
    )


def cut(signals, sfreq, /, **steps):
    return cut_trials(recording(signals, sfreq), NAMES, Preprocess(**{"tmax": 4} | steps))


def assert_same_sd(found, clean):
    np.testing.assert_allclose(found.std(axis=-1), clean.std(axis=-1), rtol=0.1)


@pytest.mark.parametrize("name", FILTERS)
@pytest.mark.parametrize("sfreq", RATES)
def test_a_continuous_recording_keeps_its_sd(sfreq, name):
    clean = noise(3, round(16 * sfreq))
    expected = cut(clean, sfreq, **FILTERS[name]).signals
    for kind in DISTURBANCES:
        assert_same_sd(cut(disturbed(clean, sfreq, kind), sfreq, **FILTERS[name]).signals, expected)


@pytest.mark.parametrize("kind", DISTURBANCES)
@pytest.mark.parametrize("continuous", [False, True])
def test_a_band_that_holds_the_mains_keeps_its_sd_with_a_notch(kind, continuous):
    steps = {"band": (0.5, 100), "sfreq": 250, "order": 3, "causal": True, "continuous": continuous}
    steps["notch"] = None if kind == "drift" else round(kind)
    clean = noise(3, 4000)
    assert_same_sd(*(cut(x, 250, **steps).signals for x in (disturbed(clean, 250, kind), clean)))


@pytest.mark.parametrize("kind", DISTURBANCES)
def test_mains_that_aliases_or_lies_at_the_nyquist_frequency_stays_out(kind):
    clean = noise(3, 1600)
    assert_same_sd(*(cut(x, 100).signals for x in (disturbed(clean, 100, kind), clean)))


@pytest.mark.parametrize("causal", [False, True])
def test_a_trial_is_what_scipy_makes_of_the_whole_clean_recording(causal):
    clean, band = noise(3, 3000), signal.butter(5, (8, 30), "bandpass", fs=100, output="sos")
    apply = signal.sosfilt if causal else signal.sosfiltfilt
    expected = apply(band, signal.resample_poly(clean, 2, 5, axis=-1))[:, 400:800]
    raw = disturbed(disturbed(clean, 250, "drift"), 250, 49.9)[:, 1000:2000]
    found = preprocess(raw, 250, 400, Preprocess(causal=causal))
    np.testing.assert_allclose(found[:, 60:-60], expected[:, 60:-60], atol=0.1)
    assert_same_sd(found, expected)


@pytest.mark.parametrize(("n_samples", "n_times"), [(1000, 400), (999, 400), (500, 512), (7, 3)])
def test_the_resampling_products_are_scipys_polyphase_filter(n_samples, n_times):
    from mibench.data import _edges

    series = noise(2, n_samples)
    padded = _edges.extended(series, 250, 5 * n_samples)
    expected = signal.resample_poly(padded, n_times, n_samples, axis=-1)
    found = _edges._polyphase(series, 250, n_times)
    np.testing.assert_allclose(found, expected[:, 5 * n_times : 6 * n_times], atol=1e-8)


@pytest.mark.parametrize("sfreq", [125, 160, 500])
def test_without_a_band_resampling_keeps_drift_and_mains(sfreq):
    def wave(rate):
        return disturbed(disturbed(np.zeros((3, 2 * rate)), rate, "drift"), rate, 60.05)

    found = filtered(wave(sfreq), sfreq, 500, Preprocess(band=None, sfreq=250))
    np.testing.assert_allclose(found, wave(250), atol=1)


def test_a_trial_does_not_depend_on_the_others():
    trials, steps = disturbed(noise(5, 3, 1000), 250, "drift"), Preprocess(notch=50)
    together = preprocess(trials, 250, 400, steps)
    np.testing.assert_array_equal(together[2], preprocess(trials[2], 250, 400, steps))
    assert together.std() < 5


def test_a_bank_of_one_band_is_the_plain_filter():
    trials = disturbed(noise(100, 3, 250), 125, 60)
    expected = butterworth(trials, 125, (8, 12), edges="extend")
    found = filter_bank(trials, 125, [(8, 12)], "extend")[:, 0]
    np.testing.assert_allclose(found, expected, atol=1e-5)


@pytest.mark.parametrize("rate", [100, 250])
@pytest.mark.parametrize("model", BANKS)
def test_a_saved_models_filter_bank_keeps_its_sd(model, rate, tmp_path):
    overrides = ["preprocess.band=null", f"preprocess.sfreq={rate}", "trainer.max_epochs=1"]
    overrides += ["preprocess.tmin=0", "preprocess.tmax=1"]
    overrides += ["model.bands=[[4,8],[30,40]]"] * (model == "tangent_space")
    clean = noise(20, 3, 160)
    fitted = Classifier(model, overrides, sfreq=160, ch_names=NAMES).fit(clean, [0, 1] * 10)
    fitted.decoder_.save(tmp_path / "decoder")
    decoder = mibench.load_decoder(tmp_path / "decoder")

    def sd(raw):
        inputs = decoder.members[0].model.transform(preprocess(raw, 160, rate, decoder.preprocess))
        if model.startswith("sfcnn"):
            return np.exp(inputs / 2)
        return inputs.std(-1) if model.endswith("net") else np.einsum("nbcc->nbc", inputs) ** 0.5

    for kind in DISTURBANCES:
        np.testing.assert_allclose(sd(disturbed(clean, 160, kind)), sd(clean), rtol=0.1)


@pytest.mark.parametrize("kind", DISTURBANCES)
def test_a_decoder_predicts_as_on_the_clean_signal(kind):
    decoder, clean = streaming.small_decoder(), noise(3, 4000)

    def predictions(signals):
        epochs = np.stack(np.hsplit(signals, 16))
        table = predict_recordings(decoder, [recording(signals, 250)])[0].filter(like="p_")
        streamed = streaming.probabilities(decoder.stream(250, step=0.73).push(signals))
        return np.vstack([decoder.predict_proba(epochs, 250), table, streamed])

    found = predictions(disturbed(clean, 250, kind))
    np.testing.assert_allclose(found, predictions(clean), atol=0.01)


@pytest.mark.parametrize("model", ["csp", "fbcsp"])
def test_a_planted_rhythm_is_decoded_under_drift(model, tmp_path):
    labels, rng = np.arange(100) % 2, np.random.default_rng(2)
    trials, times = noise(100, 3, 500), np.arange(500) / 250
    trials[np.arange(100), 2 * labels] += 6 * np.sin(22 * np.pi * times + rng.random((100, 1)) * 7)
    trials += 11e3 * rng.uniform(-1, 1, (100, 3, 1)) * times
    np.savez(tmp_path / "a.npz", X=trials, y=labels, sfreq=250, ch_names=NAMES)
    data = ["dataset=files", f"dataset.path={tmp_path / 'a.npz'}", "dataset.test_share=0.4"]
    quick = ["folds=[0]", "tracking.enabled=false", f"output_dir={tmp_path / 'out'}"]
    assert mibench.run(f"model={model}", *data, *quick)["accuracy"].item() >= 0.95


def unicorn(real_data, tmp_path, *overrides):
    data = ["dataset=files", f"dataset.path={real_data / 'formats/unicorn_imagery'}"]
    data += ["dataset.pattern='{subject}_samples.csv'", "dataset.event_file='{subject}_events.csv'"]
    data += ["dataset.sfreq=250", "dataset.events={left:left,right:right}"]
    data += ["dataset.onsets=counter_start", "dataset.onset_unit=samples1"]
    return load_config_trials(load_config([*data, f"output_dir={tmp_path}", *overrides]))


def test_a_real_unicorn_recording_has_the_sd_of_the_whole_filtered_file(real_data, tmp_path):
    file = real_data / "formats/unicorn_imagery/s1_samples.csv"
    raw = np.loadtxt(file, delimiter=",", skiprows=1, usecols=range(8)).T
    whole = signal.sosfiltfilt(signal.butter(5, (8, 30), "bandpass", fs=250, output="sos"), raw)
    trials = unicorn(real_data, tmp_path)
    expected = [whole[:, start : start + 1000] for start in np.rint(250 * trials.onset).astype(int)]
    found, expected = (np.median(np.std(each, axis=-1)) for each in (trials.signals, expected))
    assert found == pytest.approx(expected, rel=0.03)
    assert not warns(trials.notes)
    assert warns(unicorn(real_data, tmp_path, "preprocess.edges=wrap").notes)


def warns(notes):
    return any("preprocess.edges=extend" in note for note in notes)


@pytest.mark.parametrize("kind", ["drift", 49.9, 60.05])
@pytest.mark.parametrize("steps", [{}, {"band": None}, {"average_reference": True}])
def test_wrap_warns_only_when_the_edges_ring(kind, steps):
    clean = noise(3, 8000)
    ringing = disturbed(clean, 250, kind)
    ringing += 4 * (ringing - clean) * (kind != "drift")
    notes = cut(ringing, 250, edges="wrap", **steps).notes
    assert warns(notes) and notes == cut(2 * ringing, 250, edges="wrap", **steps).notes
    assert not cut(clean + 2e5, 250, edges="wrap", **steps).notes
    assert not cut(ringing, 250, **steps).notes


def test_wrap_does_not_warn_of_physionet(real_data, tmp_path):
    data = ["dataset=physionet", f"data_dir={real_data / 'mne_data'}", "subjects=[1,2]"]
    config = load_config([*data, f"output_dir={tmp_path}"])
    assert config.preprocess.edges == "wrap" and not warns(load_config_trials(config).notes)


def test_a_wrap_decoder_warns_of_drift_in_a_file_and_in_a_stream(caplog):
    decoder, clean = streaming.small_decoder(edges="wrap"), noise(3, 2000)
    decoder.stream(250).push(clean)
    assert not warns(caplog.messages)
    drifting = disturbed(clean, 250, "drift")
    decoder.stream(250).push(drifting)
    assert warns(caplog.messages)
    assert warns(predict_recordings(decoder, [recording(drifting, 250)])[1])


def test_wrap_does_not_warn_of_drift_that_a_lead_in_absorbs(caplog):
    steps = {"edges": "wrap", "causal": True, "continuous": True, "tmax": 1}
    clean = noise(3, 2000)
    drifting = disturbed(clean, 250, "drift")
    assert_same_sd(cut(drifting, 250, **steps).signals, cut(clean, 250, **steps).signals)
    streaming.small_decoder(**steps).stream(250).push(drifting)
    assert not warns(cut(drifting, 250, **steps).notes + caplog.messages)


def test_wrap_is_fft_resampling_and_scipys_filter():
    raw, band = noise(3, 1000), signal.butter(5, (8, 30), "bandpass", fs=100, output="sos")
    expected = signal.sosfiltfilt(band, signal.resample(raw, 400, axis=-1))
    np.testing.assert_allclose(filtered(raw, 250, 400, Preprocess(edges="wrap")), expected)


@pytest.mark.parametrize("kind", ["drift", 49.9])
def test_the_audit_swaps_drift_and_mains_with_their_own_band_only(kind):
    from mibench.audit._removal import swap_band

    trials = object.__new__(Trials)
    vars(trials).update(sfreq=250, edges="extend")
    clean, donors = noise(2, 4, 3, 500)
    ringing = disturbed(donors, 250, kind)
    found, expected = (swap_band(clean, each, (8, 13), trials) for each in (ringing, donors))
    np.testing.assert_allclose(found, expected, atol=0.5)
    own = (0, 4) if kind == "drift" else (30, np.inf)
    change = swap_band(clean, ringing, own, trials) - swap_band(clean, donors, own, trials)
    np.testing.assert_allclose(change, ringing - donors - 2e5 * (kind != "drift"), atol=4.2)  # 1 %


def test_edges_reach_only_a_model_that_asks_for_that_setting():
    from mibench.models.construction import construct

    class Graph:
        def __init__(self, edges: int = 3):
            self.edges = edges

    shape = Shape(3, 100, 2, 100, NAMES, edges="extend")
    assert [construct(Graph, shape, each).edges for each in ({}, {"edges": 5})] == [3, 5]
    config = {"_target_": "mibench.models.classical.FBCSP"}
    assert build_model(config, Shape(3, 100, 2, 100, NAMES)).edges == "wrap"
    with pytest.raises(MibenchError, match=r"preprocess\.edges"):
        build_model(config | {"edges": "wrap"}, shape)
