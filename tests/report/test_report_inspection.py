"""`mibench inspect` and its figures, on planted signals."""

from dataclasses import replace

import numpy as np
import pytest

from mibench.data.trials import Trials
from mibench.report.figures import data


def planted(tmin=-1.5):
    """10 µV at 10 Hz. It halves after the cue at C4, in the left trials of the training part."""
    times = tmin + np.arange(400) / 100
    rng, labels, is_test = np.random.default_rng(0), np.arange(40) % 2, np.arange(40) >= 20
    signals = 10 * np.sin(2 * np.pi * (10 * times + rng.random((40, 3, 1))))
    signals[np.ix_((labels == 0) & ~is_test, [2], times > 0)] /= 2
    signals[is_test] *= 5
    same = np.full(40, "1")
    return Trials(
        signals=(signals + rng.normal(0, 0.1, signals.shape)).astype(np.float32),
        labels=labels,
        subject=same,
        session=same,
        run=same,
        is_test=is_test,
        trial=np.arange(40),
        recording=np.zeros(40),
        onset=np.zeros(40),
        sfreq=100.0,
        tmin=tmin,
        ch_names=["EEG C3-REF", "Cz", "c4"],
        classes=["left", "right"],
    )


def change_at_10_hz(plot):
    """Late in the trial, by panel."""
    panels = [axes for axes in plot.figure.axes if axes.get_title()]
    return {a.get_title(): a.collections[0].get_array()[2, -10:].mean() for a in panels}


def test_a_halved_rhythm_is_an_erd_of_75_percent():
    trials = planted()
    plot = data.erd(trials, data.choose_channels(trials, []), (8, 30))
    expected = {"EEG C3-REF, left": 0, "c4, left": -75, "EEG C3-REF, right": 0, "c4, right": 0}
    assert change_at_10_hz(plot) == pytest.approx(expected, abs=2)
    assert plot.caption.startswith("ERD")


def test_without_a_baseline_the_figure_says_so():
    plot = data.erd(planted(tmin=0), ["c4"], (8, 30))
    assert change_at_10_hz(plot) == pytest.approx({"c4, left": -60, "c4, right": 60}, abs=2)
    assert "no baseline" in plot.caption


def test_spectra_hold_each_classes_training_power():
    left, right = data.spectra(planted(tmin=0), ["c4"], None, "µV").figure.axes[0].lines
    powers = [np.sum(10 ** (line.get_ydata() / 10)) for line in (left, right)]
    assert powers == pytest.approx([5**2 / 2, 10**2 / 2], rel=0.03)
    assert right.get_xdata()[right.get_ydata().argmax()] == 10


def test_amplitudes_show_each_trial_and_the_rejected():
    trials = replace(planted(), rejected=np.arange(40) == 3)
    train, test, rejected = data.amplitudes(trials, "µV", None).figure.axes[0].collections
    assert np.asarray(train.get_offsets())[:, 1] == pytest.approx([20] * 19, abs=1)
    assert np.asarray(test.get_offsets())[:, 1] == pytest.approx([100] * 20, abs=3)
    assert rejected.get_offsets()[0, 0] == 3


@pytest.fixture
def inspect(command, tmp_path):
    tiny = ["dataset.n_subjects=2", "dataset.n_trials=20", f"output_dir={tmp_path / 'out'}"]
    return lambda *arguments: command("inspect", *tiny, *arguments)


def test_inspect_draws_the_data_and_trains_nothing(inspect, tmp_path):
    status, out, _ = inspect("--to", tmp_path, "--channels", "cz", "preprocess.reject=50")
    assert status == 0
    assert "Rejected" in out
    assert "ERD (blue)" in (tmp_path / "inspect.html").read_text("utf-8")
    assert len(list(tmp_path.glob("figures/*.pdf"))) == 3
    svg = (tmp_path / "figures/simulated_1_erd.svg").read_text("utf-8")
    assert "Cz, left_hand" in svg
    assert "simulated data" in svg
    assert not (tmp_path / "out/runs").exists()


def test_channels_that_cannot_be_drawn_are_refused(inspect, tmp_path):
    assert "have no O9" in inspect("--to", tmp_path, "--channels", "C3,O9")[2]
    assert "Add that" in inspect("--channels", "C3")[2]


@pytest.mark.parametrize(("protocol", "has_note"), [("subject_dependent", True), ("kfold", False)])
def test_inspect_says_how_files_were_read_and_only_true_notes(
    command, tmp_path, protocol, has_note
):
    trials = planted()
    for session, rows in (("a", ~trials.is_test), ("b", trials.is_test)):
        np.savez(tmp_path / f"s1_{session}.npz", X=trials.signals[rows], y=trials.labels[rows])
    files = [f"dataset.path={tmp_path}", "dataset.pattern=s{subject}_{session}.npz"]
    settings = ["dataset.sfreq=100", f"protocol={protocol}", f"output_dir={tmp_path / 'out'}"]
    status, out, _ = command("inspect", "dataset=files", *files, *settings)
    assert status == 0
    assert "Time zero" in out
    assert "Session names" in " ".join(out.split())
    assert ("The test part is" in out) == has_note
    assert "Rejected" not in out
