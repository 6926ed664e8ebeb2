"""`mibench live`: its checks on a signal, and the command over LSL where that can be confined."""

import json
import logging
import os
import subprocess
import sys
from importlib.util import find_spec
from unittest import mock

import numpy as np
import pytest
from streaming import SENT, broken_decoder, noise, probabilities, small_decoder
from studies import HELPERS

from mibench import MibenchError
from mibench.data.channels import pick_channels
from mibench.deploy.live import LiveDecoder

CONFINED = ["unshare", "-n", "sh", "-c", 'ip link set lo up && exec "$@"', "sh"]
DECODER = small_decoder(align="euclidean")


def connect(sfreq=100, ch_names=SENT, stated="uV", unit=None):
    units = [stated] * len(ch_names)
    return LiveDecoder(DECODER, sfreq, ch_names, units, unit=unit, step=0.5, max_gap=0.1)


def feed(live, signals, stamps=None, size=7):
    stamps = np.arange(signals.shape[1]) / 100 if stamps is None else stamps
    parts = (slice(start, start + size) for start in range(0, len(stamps), size))
    return [each for part in parts for each in live.push(signals[:, part], stamps[part])]


def offline(signals, sfreq=100):
    return probabilities(DECODER.stream(sfreq, SENT, step=0.5).push(signals))


@pytest.mark.parametrize(
    ("stated", "unit", "microvolts"),
    [
        ("microvolts", None, 1),
        ("V", None, 1e6),
        ("-3", None, 1e3),
        ("", None, 1),
        ("V", "0.02", 0.02),
    ],
)
def test_units_are_converted(stated, unit, microvolts):
    live, signals = connect(stated=stated, unit=unit), noise(3, 100)
    predictions, stamps = zip(*feed(live, signals / microvolts), strict=True)
    np.testing.assert_allclose(probabilities(predictions), offline(signals), atol=1e-6)
    assert stamps == (0.99, 1.49, 1.99, 2.49, 2.99)
    assert ("states no unit" in live.notes[0]) == (not stated)


@pytest.mark.parametrize(
    ("stated", "factor", "remedy"), [("", 1e-6, "V"), ("counts", 1e-3, "mV"), ("volts", 1, "uV")]
)
def test_a_wrong_unit_is_refused_before_the_first_prediction(stated, factor, remedy):
    with pytest.raises(MibenchError, match=f"typical amplitude .* --unit {remedy} if"):
        feed(connect(stated=stated), factor * noise(1, 100))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"ch_names": ["C3", "Cz", "P4"]}, "needs the channel C4, and the stream has C3, Cz, P4"),
        ({"ch_names": [""] * 4}, "does not name its 4 channels"),
        ({"sfreq": 0}, "no regular rate"),
        ({"sfreq": 50}, "60 Hz or more"),
        ({"unit": "tesla"}, "--unit tesla is not valid"),
    ],
)
def test_an_unfit_stream_is_refused(options, message):
    with pytest.raises(MibenchError, match=message):
        connect(**options)


@pytest.mark.parametrize("size", [1, 7, 400])
def test_no_window_spans_a_gap(size, caplog):
    signals, stamps = noise(4, 100), np.arange(400) / 100 + 0.3 * (np.arange(400) >= 220)
    predictions, found = zip(*feed(connect(), signals, stamps, size), strict=True)
    assert found == pytest.approx([0.99, 1.49, 1.99, 3.49, 3.99])
    assert caplog.text.count("a gap of 0.30 s") == 1
    # The alignment has kept the two whole windows before the gap.
    expected = offline(np.hstack([signals[:, :200], signals[:, 220:]]))[-2:]
    np.testing.assert_allclose(probabilities(predictions[3:]), expected)


@pytest.mark.parametrize(
    ("stated", "true", "size"), [(256, 250, 1), (100, 200, 20), (200, 100, 50)]
)
def test_a_wrong_rate_is_refused(stated, true, size):
    # LSL dates a chunk's samples back from its last one, by the rate that is stated.
    stamps = (np.arange(0, 10 * true, size)[:, None] / true + np.arange(size) / stated).ravel()
    with pytest.raises(MibenchError, match=f"states {stated} Hz, .* delivers {true} samples"):
        feed(connect(stated), noise(10, true), stamps, size)


def test_jitter_passes_and_a_rate_that_goes_wrong_is_a_warning(caplog):
    live, jitter = connect(), np.random.default_rng(0).uniform(0, 0.06, 200).repeat(10)
    assert len(feed(live, noise(20, 100), np.arange(2000) / 100 + jitter)) == 39
    assert not caplog.text
    feed(live, noise(12, 100), 20 + np.arange(1200) / 90)
    assert caplog.text.count("delivers 90 samples") == 1


@pytest.mark.parametrize("size", [1, 12, 48])
def test_bursts_are_no_gaps_and_no_wrong_rate_but_a_lost_burst_is_a_gap(size, caplog):
    # 48 samples arrive together, and LSL dates each chunk back from its arrival.
    at = np.arange(2016)
    stamps = (at // 48 + 1) * 0.48 - (size - 1 - at % size) / 100
    live, signals = connect(), noise(20.16, 100)
    assert len(feed(live, signals[:, :1920], stamps[:1920], size)) >= 36
    assert not caplog.text
    feed(live, signals[:, 1920:], stamps[1920:] + 0.48, size)
    assert live.n_gaps == 1


@pytest.mark.parametrize("unit", [None, "0.1"])
def test_a_scaling_factor_is_applied_unless_a_unit_is_given(unit):
    options = {"unit": unit, "step": 0.5, "max_gap": 0.1, "factors": ["0.1"] * 4}
    live, signals = LiveDecoder(DECODER, 100, SENT, ["microvolts"] * 4, **options), noise(3, 100)
    with mock.patch.object(live.stream, "push", return_value=[]) as push:
        live.push(10 * signals, np.arange(300) / 100)
    picks = pick_channels(DECODER.ch_names, SENT, "the stream")
    np.testing.assert_allclose(push.call_args[0][0], signals[picks], rtol=1e-5)


def test_drift_and_mains_are_no_wrong_unit():
    times = np.arange(300) / 100
    signals = noise(3, 100) + 14000 * times + 5000 * np.cos(2 * np.pi * 50 * times)
    assert len(feed(connect(), signals)) == 5


def test_nan_is_told_once_and_so_is_its_end(caplog):
    signals = noise(4, 100)
    signals[2, 160] = np.nan
    with caplog.at_level(logging.INFO):
        predictions = [each for each, _ in feed(connect(), signals)]
    assert np.isnan(probabilities(predictions)[:, 0]).tolist() == [0, 0, 1, 1, 0, 0, 0]
    assert len(caplog.messages) == 2
    assert "NaN or infinity on C3" in caplog.messages[0] and "resumed" in caplog.messages[1]


@pytest.mark.filterwarnings("error")
def test_infinity_from_the_start_gets_our_warning_alone(caplog):
    signals = noise(2, 100)
    signals[2, :20] = np.inf
    assert [bool(each.fault) for each, _ in feed(connect(), signals)] == [True, False, False]
    assert caplog.text.count("NaN or infinity on C3") == 1


def test_a_model_without_a_finite_output_is_a_fault(caplog):
    live = LiveDecoder(broken_decoder(), 100, SENT, ["uV"] * 4, unit=None, step=0.5, max_gap=0.1)
    assert [bool(each.fault) for each, _ in feed(live, noise(2, 100))] == [True] * 3
    assert caplog.text.count("no finite output") == 1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([], "pip install pylsl"),
        (["--publish", "amp"], "names the stream that is read"),
        (["--max-gap", 0], "--max-gap 0 is not valid"),
        (["day.edf"], "--play"),
        (["dataset.sfreq=250"], "no file is read"),
    ],
)
def test_the_command_explains_itself_without_pylsl(command, monkeypatch, arguments, message):
    monkeypatch.setitem(sys.modules, "pylsl", None)
    status, _, err = command("live", "decoder", "--stream", "amp", *arguments)
    assert status == 1 and message in err


def run_sessions(folder):
    try:
        subprocess.run([*CONFINED, "true"], check=True, capture_output=True)
    except (OSError, subprocess.CalledProcessError):
        pytest.skip("LSL searches the whole network, and no network namespace can be made here")
    if not find_spec("pylsl"):
        pytest.skip("pylsl is not installed")
    script = HELPERS / "lsl_sessions.py"
    environment = os.environ | {"PYTHONPATH": str(script.parents[1])}
    subprocess.run(
        [*CONFINED, sys.executable, script, folder], env=environment, check=True, timeout=600
    )
    return json.loads((folder / "sessions.json").read_text())


# One test, so that parallel workers do not each start the sessions.
def test_over_lsl(tmp_path, subtests):
    sessions = run_sessions(tmp_path)
    expected = offline(noise(4, 128), 128)
    with subtests.test("publishes what an offline stream gives, until Ctrl-C"):
        found = sessions["decoded"]
        assert found["status"] == 0 and "Stopped.\nPublished 7 predictions" in found["text"]
        assert found["text"].count(" s  left ") == 7
        assert (found["name"], found["labels"]) == ("amp's-probabilities", ["left", "right"])
        np.testing.assert_allclose(found["samples"], expected, atol=1e-6)
        last_samples = 1000 + np.arange(1, 4.1, 0.5) - 1 / 128
        np.testing.assert_allclose(found["stamps"], last_samples, atol=0.05)
    with subtests.test("plays a recording to its end"):
        found = sessions["played"]
        assert found["status"] == 0 and "Published 3 predictions" in found["text"]
        assert f"left {expected[2, 0]:.3f}  right {expected[2, 1]:.3f}" in found["text"]
    with subtests.test("decodes on one thread"):
        assert sessions["played"]["n_threads"] == [1]
    with subtests.test("shows a warning once"):
        assert sessions["played"]["text"].count("Warning: a model's own warning") == 1
    with subtests.test("Ctrl-C ends the search"):
        assert sessions["searching"]["status"] == 0 and "Stopped." in sessions["searching"]["text"]
    with subtests.test("a recording shorter than a window"):
        assert "ended before a whole window of 1 s" in sessions["short"]["text"]
    for name, message in {
        "lost": "The stream lost was lost",
        "silent": "has sent nothing for 3 s",
        "missing": "No stream called other was found in 1 s. Choose from amp (EEG).",
        "twice": "2 streams are called amp",
        "text": "carries text",
        "miscounted": "names 3 channels, and the stream has 4",
    }.items():
        with subtests.test(name):
            assert sessions[name]["status"] == 1 and message in sessions[name]["text"]
