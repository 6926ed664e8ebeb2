"""`Decoder.stream`: the same in any chunks, equal to `predict`, and never ahead of the signal."""

import json
from dataclasses import replace

import mne
import numpy as np
import pytest
from scipy.linalg import fractional_matrix_power
from streaming import (
    NEEDED,
    SENT,
    broken_decoder,
    noise,
    probabilities,
    recording_of,
    small_decoder,
)
from studies import tiny

import mibench
from mibench import MibenchError
from mibench.data.align import fold_reference
from mibench.data.cache import load_trials
from mibench.data.preprocess import preprocess
from mibench.data.simulated import Simulated
from mibench.decoder import Member
from mibench.deploy.predict import predict_recordings
from mibench.settings import Preprocess

P = ["p_left", "p_right"]
# Some windows reach outside, some overlap, two coincide, and one holds the NaN at 9.2 s.
CUES = [0.2, 2.0, 3.37, 3.9, 3.9, 8.8, 10.6, 12.03, 13.5, 15.0, 16.4, 17.9]
LEAD = {"causal": True, "continuous": True, "band": (1, 30)}
CASES = {
    "plain": (100, {}),
    "resampled": (256, {"tmin": 0.33, "tmax": 1.7, "notch": 50, "zscore": True}),
    "euclidean": (160, {"align": "euclidean", "average_reference": True, "tmin": -0.5}),
    "riemann": (250, {"align": "riemann", "sfreq": 64}),
    "lead-in": (160, {**LEAD, "align": "euclidean"}),
    "before the cue": (128.5, {**LEAD, "tmin": -1.5, "tmax": -0.5}),
}
every_case = pytest.mark.parametrize(("sfreq", "steps"), CASES.values(), ids=CASES)


def signal(sfreq):
    signals = noise(18, sfreq)
    signals[0, round(9.2 * sfreq)] = np.nan
    return signals


def streamed(decoder, signals, sfreq, edges=(), **options):
    cues = [cue for cue in CUES if cue + decoder.preprocess.tmax > 0]
    stream = decoder.stream(sfreq, SENT, **{"step": 0.73, "cues": cues} | options)
    return [each for chunk in np.hsplit(signals, list(edges)) for each in stream.push(chunk)]


@every_case
@pytest.mark.parametrize("align_by", ["signal", "cues"])
def test_chunks_of_any_size_give_the_same_predictions(sfreq, steps, align_by):
    decoder, signals = small_decoder(**steps), signal(sfreq)
    whole = streamed(decoder, signals, sfreq, align_by=align_by)
    assert len(whole) > 30 and np.nanstd(probabilities(whole)[:, 0]) > 0.01
    ragged = np.sort(np.random.default_rng(0).integers(signals.shape[1], size=40))
    for edges in (range(1, signals.shape[1]), ragged, [0, 0, 500, 500, signals.shape[1]]):
        found = streamed(decoder, signals, sfreq, edges, align_by=align_by)
        assert [(p.end, p.cue) for p in found] == [(p.end, p.cue) for p in whole]
        np.testing.assert_array_equal(probabilities(found), probabilities(whole))


@every_case
def test_at_the_cues_it_equals_predict_online(sfreq, steps):
    decoder, signals = small_decoder(**steps), signal(sfreq)
    table, _ = predict_recordings(decoder, [recording_of(signals, sfreq, CUES)], online=True)
    found = [p for p in streamed(decoder, signals, sfreq) if p.cue is not None and not p.fault]
    assert 8 < len(found) < len(CUES)
    np.testing.assert_allclose([each.cue for each in found], table["time"], atol=1e-6)
    np.testing.assert_allclose(probabilities(found), table[P], atol=1e-6)


@pytest.mark.parametrize("steps", [{}, LEAD, {"align": "riemann", "align_online": True}])
def test_without_a_reference_it_equals_plain_predict_where_that_is_causal(steps):
    decoder, signals = replace(small_decoder(**steps), reference=None), signal(160)
    table, _ = predict_recordings(decoder, [recording_of(signals, 160, CUES)])
    found = [p for p in streamed(decoder, signals, 160, step=None) if not p.fault]
    np.testing.assert_allclose(probabilities(found), table[P], atol=1e-6)


@pytest.mark.parametrize("steps", [{}, LEAD, {"align": "euclidean"}])
def test_between_the_cues_it_equals_predicts_sliding_window(steps):
    decoder, signals = small_decoder(**steps), signal(256)
    recordings, online = [recording_of(signals, 256, [])], decoder.preprocess.aligned
    table, _ = predict_recordings(decoder, recordings, 0.73, online)
    found = [each for each in streamed(decoder, signals, 256, cues=None) if not each.fault]
    np.testing.assert_allclose([each.time for each in found], table["end"], atol=1e-6)
    np.testing.assert_allclose(probabilities(found), table[P], atol=1e-6)


@pytest.mark.parametrize("online", [False, True])
@pytest.mark.parametrize("step", [None, 0.5])
def test_an_output_of_nan_is_never_the_first_class(step, online):
    signals = noise(3, 100)
    with pytest.raises(MibenchError, match="predicts NaN"):
        predict_recordings(broken_decoder(), [recording_of(signals, 100, [1.0])], step, online)
    with pytest.raises(MibenchError, match="predicts NaN"):
        broken_decoder().predict(signals[None], sfreq=100, ch_names=SENT)


def test_a_cue_counts_for_the_alignment_whatever_the_model_gives():
    sound = small_decoder(align="euclidean")
    references = []
    for decoder in (sound, replace(sound, members=broken_decoder().members)):
        stream = decoder.stream(100, SENT, step=None, cues=[1.0])
        stream.push(noise(3, 100))
        references.append(stream.reference.covariance)
    np.testing.assert_array_equal(*references)


@every_case
def test_later_samples_never_change_an_earlier_prediction(sfreq, steps):
    decoder, signals = small_decoder(**steps), signal(sfreq)
    for align_by in ("signal", "cues"):
        before = streamed(decoder, signals, sfreq, align_by=align_by)
        edge = next(each.end for each in before if each.cue and each.cue > 12)
        changed = np.hstack([signals[:, :edge], 3 * noise(18, sfreq, seed=1)[:, edge:]])
        after = streamed(decoder, changed, sfreq, align_by=align_by)
        early = np.array([each.end <= edge for each in before])
        np.testing.assert_array_equal(probabilities(after)[early], probabilities(before)[early])
        assert (probabilities(after)[~early] != probabilities(before)[~early]).all()
    old, new = (
        predict_recordings(decoder, [recording_of(each, sfreq, CUES)], online=True)[0]
        for each in (signals, changed)
    )
    np.testing.assert_array_equal(new[P][new["time"] < 13], old[P][old["time"] < 13])


def test_a_window_is_whitened_by_the_reference_the_windows_that_ended_and_itself():
    decoder, signals = small_decoder(align="euclidean"), noise(2.5, 100)[[2, 3, 0]]
    raw = np.array([signals[:, start : start + 100] for start in (0, 100, 150)])
    windows = preprocess(raw, 100, 100, decoder.preprocess).astype(float)
    mean = (2 * decoder.reference.covariance + sum(x @ x.T / 100 for x in windows)) / 5
    expected = decoder.score_trials((fractional_matrix_power(mean, -0.5) @ windows[2])[None])
    last = decoder.stream(100, step=0.5).push(signals)[-1]
    assert last.time == 2.5
    np.testing.assert_allclose(last.probabilities, expected[0], atol=1e-5)


@pytest.mark.parametrize("align", ["euclidean", "riemann"])
@pytest.mark.parametrize("second", [0, 4])
def test_an_electrode_pop_leaves_no_trace_in_the_alignment(align, second):
    decoder, signals = small_decoder(align=align), noise(10, 100)
    without = np.delete(signals, np.s_[100 * second : 100 * second + 100], axis=1)
    signals[2, 100 * second + 40 : 100 * second + 60] += 2000
    found, expected = (decoder.stream(100, SENT, step=1).push(x) for x in (signals, without))
    np.testing.assert_allclose(probabilities(found)[5:], probabilities(expected)[4:], atol=1e-6)
    calibrated = [decoder.with_reference(x, 100, SENT).reference for x in (signals, without)]
    np.testing.assert_allclose(calibrated[0].covariance, calibrated[1].covariance)


def test_a_scale_or_a_rate_unlike_the_training_trials_is_told(tmp_path, caplog):
    study = ["model=csp", "subjects=[1]", "folds=[0]", "preprocess.band=[8,70]"]
    with pytest.warns(UserWarning):
        scores = mibench.run(*tiny(tmp_path, *study, "preprocess.sfreq=160"))
    decoder = mibench.load_decoder(scores["folder"][0])
    session = next(Simulated(n_trials=20).recordings("1"))
    decoder.stream(128, session.ch_names).push(session.signals[0])  # 128 Hz, as in training
    assert "unreliable" not in caplog.text
    decoder.stream(128, session.ch_names).push(45 * session.signals[0])
    assert caplog.text.count("unreliable") == 1
    notes = predict_recordings(decoder, [replace(session, signals=session.signals / 45)])[1]
    assert "unreliable" in " ".join(notes)
    with pytest.raises(MibenchError, match="128 Hz or more"):
        decoder.stream(100)


def test_a_model_with_statistics_of_its_batch_sees_one_window_at_a_time():
    class Batchwise:
        adapts_to_sessions = True

        def predict_proba(self, signals):
            p = 1 / (1 + np.exp(-signals.std(axis=(1, 2)).mean() / 10))
            return np.tile([p, 1 - p], (len(signals), 1))

    decoder, signals = replace(small_decoder(), members=[Member({}, Batchwise())]), signal(100)
    table, _ = predict_recordings(decoder, [recording_of(signals, 100, CUES)], online=True)
    found = [p for p in streamed(decoder, signals, 100, step=None) if not p.fault]
    assert table["p_left"].nunique() > 8 and "does not adapt" in decoder.stream(100).notes[0]
    np.testing.assert_allclose(probabilities(found), table[P], atol=1e-6)


def test_a_cue_may_be_added_until_its_window_is_complete():
    decoder, signals = small_decoder(align="euclidean"), noise(4, 100)
    (expected,) = decoder.stream(100, SENT, None, cues=[2]).push(signals)
    stream = decoder.stream(100, SENT, None, cues=[])
    stream.push(signals[:, :299])
    stream.add_cue(2)
    np.testing.assert_array_equal(
        stream.push(signals[:, 299:])[0].probabilities, expected.probabilities
    )
    with pytest.raises(MibenchError, match="has passed"):
        stream.add_cue(3)


def test_unusable_windows_give_nan_and_stay_out_of_the_alignment():
    signals = noise(5, 100)
    signals[0, 150], signals[2, 300:400], signals[1] = np.inf, 7, np.nan
    stream = small_decoder(align="euclidean").stream(100, SENT, step=1)
    found = stream.push(signals)
    assert [p.fault for p in found] == [
        "",
        "contain NaN or infinity on C4",
        "",
        "are flat on C3",
        "",
    ]
    assert np.isnan(probabilities(found)[:, 0]).tolist() == [False, True, False, True, False]
    assert stream.reference.weight == 2 + 3


@pytest.mark.parametrize(
    ("options", "chunk", "message"),
    [
        ({}, np.ones((100, 3)), r"Expected \(3, n_samples\)"),
        ({}, 1e-6 * noise(1, 100)[:3], "look like volts"),
        ({"ch_names": ["C3", "Cz"]}, None, "needs the channel C4"),
        ({"ch_names": [*NEEDED, "C3"]}, None, "twice"),
        ({"step": 0}, None, "step of 0"),
        ({"sfreq": 0}, None, "rate of 0"),
        ({"sfreq": 10}, None, "Nyquist"),
        ({"align_by": "trials"}, None, "align_by"),
    ],
)
def test_bad_input_is_refused(options, chunk, message):
    with pytest.raises(MibenchError, match=message):
        small_decoder().stream(**{"sfreq": 100} | options).push(chunk)


def test_a_calibration_stands_for_signal_that_was_streamed_before(tmp_path):
    decoder, signals = small_decoder(align="riemann").with_reference(None), noise(12, 100)
    expected = probabilities(decoder.stream(100, SENT, step=1).push(signals))[9:]
    info = mne.create_info(SENT, 100, "eeg")
    raw = mne.io.RawArray(1e-6 * signals[:, :900], info, verbose="error")
    trials = signals.reshape(4, 12, 100).swapaxes(0, 1)
    for calibration in (raw, signals[:, :900], trials[:9]):
        decoder.with_reference(calibration, 100, SENT).save(tmp_path / str(id(calibration)))
        stream = mibench.load_decoder(tmp_path / str(id(calibration))).stream(100, SENT, step=1)
        np.testing.assert_allclose(
            probabilities(stream.push(signals[:, 900:])), expected, atol=1e-6
        )
    found = decoder.predict_proba(trials[9:], 100, SENT, reference=trials[:9], online=True)
    np.testing.assert_allclose(found, expected, atol=1e-6)
    with pytest.raises(MibenchError, match="holds 7 usable windows"):
        decoder.with_reference(signals[:, :700], 100, SENT)
    with pytest.raises(MibenchError, match="does not align"):
        small_decoder().with_reference(raw)


def test_a_damaged_reference_is_refused(tmp_path):
    small_decoder(align="euclidean").save(tmp_path / "decoder")
    file = tmp_path / "decoder/decoder.json"
    description = json.loads(file.read_text("utf-8"))
    description["reference"]["covariance"][0][0] = -1
    file.write_text(json.dumps(description))
    with pytest.raises(MibenchError, match=r"reference in .* is damaged"):
        mibench.load_decoder(tmp_path)


def mean_covariance(signals):
    return np.einsum("nct,ndt->cd", signals, signals, dtype=float) / signals[:, 0].size


@pytest.mark.filterwarnings("ignore:trainer.max_epochs")
@pytest.mark.parametrize(("protocol", "weight"), [("loso", 0.01), ("multi_source", 1)])
def test_a_fold_stores_the_covariance_of_its_training_trials_alone(tmp_path, protocol, weight):
    from mibench.config import load_config
    from mibench.runs.study import load_study

    overrides = tiny(tmp_path, "model=csp", f"protocol={protocol}", "test_subjects=[1]")
    folder = mibench.run(*overrides, "preprocess.align=euclidean")["folder"][0]
    study = load_study(load_config(overrides))
    rows = study.splits["1", 0].train
    if protocol == "multi_source":
        rows = rows[study.trials.subject[rows] == "1"]
    reference, expected = mibench.load_decoder(folder).reference, study.trials.signals[rows]
    np.testing.assert_allclose(reference.covariance, mean_covariance(expected), atol=1e-3)
    assert reference.weight == weight


def test_the_reference_matches_channels_between_subjects(tmp_path):
    class Reordered(Simulated):
        def recordings(self, subject):
            for each in super().recordings(subject):
                order = slice(None, None, -1 if subject == "2" else 1)
                yield replace(each, signals=each.signals[:, order], ch_names=each.ch_names[order])

    source, steps = Reordered(n_subjects=2, n_trials=6), Preprocess(align="euclidean", tmax=1)
    aligned = load_trials(source, steps, tmp_path)
    plain = load_trials(source, Preprocess(tmax=1), tmp_path)
    rows = np.flatnonzero(aligned.subject == "2")
    found = fold_reference(aligned, rows, "2", steps).covariance
    np.testing.assert_allclose(found, mean_covariance(plain.signals[rows]), atol=1e-3)


def test_the_estimator_stores_a_reference():
    train, _ = Simulated(n_trials=20, ch_names=["C3", "C4"]).recordings("1")
    estimator = mibench.Classifier("csp", ["preprocess.align=euclidean"], train.sfreq)
    assert estimator.fit(train.signals, train.labels).decoder_.reference.covariance.shape == (2, 2)


def test_the_first_releases_decoders_stream(released):
    for name in ("tangent_space", "min2net"):
        decoder = mibench.load_decoder(next(released.output.glob(f"runs/{name}*/folds/1_0")))
        stream = decoder.stream(128, step=1)
        signals = np.random.default_rng(0).normal(0, 10, (len(decoder.ch_names), 384))
        assert np.isfinite(probabilities(stream.push(signals))).sum() == 6
        assert ("no reference" in "".join(stream.notes)) == decoder.preprocess.aligned
