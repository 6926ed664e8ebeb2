"""`mibench replay`: its measures on a case worked by hand, and the command on a planted signal."""

from dataclasses import replace

import mne
import numpy as np
import pandas as pd
import pytest

import mibench
from mibench.deploy.replay import Course, Rule, accuracy_curve, bits_per_decision, summarise

EVENTS = "dataset.events={left:L,right:R}"
P = ["p_left", "p_right"]

# A prediction each second from 1 to 24 s; a class activates with its second sure one in a row.
#  - 2 s: left, before any trial, so false.
#  - Trial (3, 7], left: left at 6 s. Right, after 3 s.
#  - 8 s is sure once only. 11 s: right, between trials, so false.
#  - Trial (11, 15], right: right is still held, and never activates anew. Undecided.
#  - Trial (16, 19], left, cut short by the next: right at 17 s. Wrong, after 1 s; then left.
#  - Trial (19, 23], right: a NaN breaks the run, and right activates at 23 s. Right, after 4 s.
LEFT = [0.9, 0.8, 0.6, 0.4, 0.7, 0.9, 0.9, 0.1, 0.6, 0.2, 0.1, 0.1]
LEFT += [0.1, 0.4, 0.4, 0.2, 0.2, 0.9, 0.9, 0.1, np.nan, 0.1, 0.1, np.nan]
WORKED = Course(
    name="worked",
    duration=24,
    classes=["left", "right"],
    times=np.arange(1.0, 25),
    probabilities=np.column_stack([LEFT, 1 - np.array(LEFT)]),
    cues=np.array([3.0, 11, 16, 19]),
    labels=np.array(["left", "right", "left", "right"]),
    rule=Rule(step=1, threshold=0.7, dwell=1, limit=4),
)


def test_decisions_of_the_worked_case():
    assert WORKED.times[WORKED.activations].tolist() == [2, 6, 11, 17, 19, 23]
    trials = WORKED.decisions()
    assert trials["decision"].tolist() == ["left", "", "right", "right"]
    np.testing.assert_array_equal(trials["time_to_decision"], [3, np.nan, 1, 4])


def test_measures_of_the_worked_case():
    # Between trials lie 1, 2, 3, 8, 9, 10, 11 and 16 s; at 24 s nothing could have activated.
    # Two right of three carry 1 + 2/3 log2(2/3) + 1/3 log2(1/3) = 0.0817 bits.
    assert summarise([WORKED]) == pytest.approx(
        {
            "n_trials": 4,
            "n_decided": 3,
            "decision_accuracy": 2 / 3,
            "time_to_decision": 3,
            "n_false_activations": 2,
            "minutes_between_trials": 8 / 60,
            "false_activations_per_minute": 15,
            "bits_per_decision": 0.0817,
            "bits_per_minute": 3 * 0.0817 / 0.4,
        },
        rel=1e-3,
    )
    twice = summarise([WORKED, WORKED])
    assert twice["n_trials"] == 8 and twice["bits_per_minute"] == pytest.approx(0.6128, rel=1e-3)


def test_accuracy_of_the_worked_case_is_of_the_latest_prediction():
    curve = accuracy_curve([WORKED], np.array([-3, 0, 1, 1.9, 2, 6, 30]))
    assert curve["time"].tolist() == [-3, 0, 1, 1.9, 2, 6]
    assert curve["n_trials"].tolist() == [3, 4, 4, 4, 3, 3]
    assert curve["accuracy"].tolist() == pytest.approx([2 / 3, 0.5, 0.5, 0.5, 1, 2 / 3])


def test_a_class_of_rest_is_never_false_and_no_decision_carries_no_bits():
    resting = replace(WORKED, rule=replace(WORKED.rule, rest="right"))
    assert resting.times[resting.false_activations].tolist() == [2]
    never = summarise([replace(WORKED, rule=replace(WORKED.rule, threshold=1))])
    assert never["bits_per_minute"] == 0 and np.isnan(never["time_to_decision"])


@pytest.mark.parametrize(
    ("accuracy", "n_classes", "bits"), [(1, 4, 2), (0.9, 2, 0.531), (0.7, 4, 0.643), (0.1, 2, 0)]
)
def test_wolpaws_formula(accuracy, n_classes, bits):
    assert bits_per_decision(accuracy, n_classes) == pytest.approx(bits, abs=1e-3)


def write_day(path, seed):
    """For a second after each cue, one channel is four times as loud."""
    rng, cues = np.random.default_rng(seed), 2 + 3 * np.arange(20)
    signals, labels = rng.normal(0, 1e-5, (2, 6200)), rng.permutation(["L", "R"] * 10)
    for cue, label in zip(cues, labels, strict=True):
        signals["LR".index(label), 100 * cue : 100 * cue + 100] *= 4
    raw = mne.io.RawArray(signals, mne.create_info(["C3", "C4"], 100, "eeg"), verbose="error")
    path.parent.mkdir(parents=True, exist_ok=True)
    raw.set_annotations(mne.Annotations(cues, 0, labels)).save(path, verbose="error")
    return path


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    """A fold that learned from the first of two days, and the days."""
    folder = tmp_path_factory.mktemp("lab")
    days = [write_day(folder / f"data/anna/day{day}_raw.fif", day) for day in (1, 2)]
    data = ["dataset=files", f"dataset.path={folder}/data", EVENTS, f"output_dir={folder}/out"]
    method = ["model=tangent_space", "preprocess.tmax=1", "preprocess.align=euclidean"]
    with pytest.warns(UserWarning, match="last session"):
        scores = mibench.run(*data, *method, "folds=[0]", "tracking.enabled=false")
    return scores["folder"][0], *days


@pytest.fixture
def no_figure(monkeypatch):
    monkeypatch.setattr("mibench.report.figures.style.Plot.save", lambda *_: None)


def test_replay_finds_a_planted_signal_when_it_is_there(command, lab, tmp_path):
    fold, _, day2 = lab
    status, out, err = command("replay", fold, day2, EVENTS, "--to", tmp_path, "--threshold", 0.8)
    assert (status, err) == (0, "") and "in-sample" not in out
    curve = pd.read_csv(tmp_path / "accuracy.csv", index_col="time")["accuracy"]
    assert curve.loc[-1:0].mean() < 0.7 and (curve.loc[0.5:1.5] == 1).all()
    (summary,) = pd.read_csv(tmp_path / "summary.csv").to_dict("records")
    assert summary["n_decided"] >= 16 and summary["decision_accuracy"] == 1
    assert 0.5 < summary["time_to_decision"] <= 1.2 and summary["n_false_activations"] == 0
    rate = summary["n_decided"] * 60 / 62  # a bit each, in 62 s
    assert summary["bits_per_minute"] == pytest.approx(rate) and f"{rate:.2f} bits/min" in out
    assert f"{rate:.2f} bits per minute" in (tmp_path / "replay.svg").read_text("utf-8")


def test_replay_by_cues_equals_predict_online_across_files(command, lab, tmp_path, no_figure):
    fold, day1, day2 = lab
    calibration = write_day(tmp_path / "calibration_raw.fif", 3)
    given = [fold, day1, day2, EVENTS, "--reference", calibration]
    out = command("replay", *given, "--align-by", "cues", "--step", 2, "--to", tmp_path)[1]
    assert "was trained on day1_raw.fif" in out and "Note on these scores: in-sample" in out
    found = pd.read_csv(tmp_path / "predictions.csv").dropna(subset="cue")
    assert command("predict", *given, "--online", "--to", tmp_path / "own.csv")[0] == 0
    expected = pd.read_csv(tmp_path / "own.csv")
    np.testing.assert_allclose(found[P], expected[P], atol=1e-6)
    assert found["label"].tolist() == expected["label"].tolist()
    command("predict", *given[:4], "--online", "--to", tmp_path / "stored.csv")
    assert np.abs(pd.read_csv(tmp_path / "stored.csv")[P] - expected[P]).max().max() > 1e-3


def test_replay_says_when_it_has_no_reference(command, lab, tmp_path, no_figure):
    options = ["--reference", "none", "--step", 2, "--to", tmp_path]
    assert "no reference" in command("replay", lab[0], lab[2], EVENTS, *options)[1]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["replay"], "no cue of the decoder's classes"),
        (["replay", EVENTS, "--threshold", 70], "--threshold 70 is not valid"),
        (["replay", EVENTS, "--dwell", -1], "--dwell -1 is not valid"),
        (["replay", EVENTS, "--step", 0.001], "less than a sample"),
        (["replay", EVENTS, "--rest", "idle"], "Choose from left, right"),
        (["replay", EVENTS, "--reference", "DAY2"], "would use future data"),
        (["replay", EVENTS, "--reference", "absent.fif"], "is missing"),
        (["predict", EVENTS, "--reference", "none"], "Add --online"),
    ],
)
def test_bad_arguments_are_refused(command, lab, arguments, message):
    name, *others = (lab[2] if each == "DAY2" else each for each in arguments)
    status, _, err = command(name, lab[0], lab[2], *others)
    assert status == 1 and message in err
