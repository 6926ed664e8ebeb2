"""Files that could be read in two ways, and whether the messages lead to the right one."""

import mne
import numpy as np
import pytest
from advice import read_following_advice, read_study, remedies_in
from recordings import THREE, continuous, epochs, marks, write_table
from scipy.io import savemat

from mibench.data.files import Files
from mibench.data.subject import prepare_subject
from mibench.errors import MibenchError
from mibench.settings import Preprocess

X, ONSETS, CLASSES = continuous(3, 64, n=8)
N, CODES, CUES = X.shape[1], CLASSES + 1, "dataset.events=[1,2]"
MARKS = marks(N, ONSETS, CODES).astype(int)


def only(path, *settings):
    ((recording,),) = read_study(path, settings).values()
    return recording


def cell(values):
    return np.fromiter(values, dtype=object)


def write_runs(path, cut=0, fewer=0, onsets="onsets"):
    """Three runs that differ in all their values. Returns their signals, onsets and labels."""
    runs = [
        (X[:, : N - cut * at] + at, ONSETS[fewer * at :] + at, np.roll(CODES, at)[fewer * at :])
        for at in range(3)
    ]
    signals, positions, labels = zip(*runs, strict=True)
    cells = {"eeg": signals, onsets: [each + 1.0 for each in positions], "labels": labels}
    savemat(path, {name: cell(each) for name, each in cells.items()} | {"fs": 64, "chans": THREE})
    return runs


def check_runs(recordings, runs):
    for recording, (signals, onsets, labels) in zip(recordings, runs, strict=True):
        np.testing.assert_allclose(recording.signals, signals, atol=0.01)
        assert recording.onsets.tolist() == onsets.tolist()
        assert recording.labels == labels.astype(str).tolist()


@pytest.mark.parametrize(("cut", "fewer"), [(0, 0), (5, 0), (0, 1), (5, 1)])
@pytest.mark.parametrize("given", ["", "signals='eeg{}' labels='labels{}' onsets='onsets{}'"])
def test_parallel_cells_are_runs(cut, fewer, given, tmp_path):
    runs = {name: write_runs(tmp_path / f"{name}.mat", cut, fewer) for name in "ab"}
    found = read_study(tmp_path, [CUES, *(f"dataset.{each}" for each in given.split())])
    for name in "ab":
        check_runs(found[name], runs[name])


@pytest.mark.parametrize(("name", "given"), [("when", []), ("onsets", ["dataset.labels=labels:1"])])
def test_runs_in_cells_do_not_become_trials(name, given, tmp_path):
    runs = write_runs(tmp_path / "a.mat", onsets=name)
    check_runs(read_following_advice(tmp_path, [CUES, *given], 1)[0]["a"], runs)


def test_uneven_cells_of_trials_need_a_reader(tmp_path):
    savemat(tmp_path / "a.mat", {"eeg": cell([X, X[:, 1:]]), "labels": [1, 2], "fs": 64})
    with pytest.raises(MibenchError, match=r"cells of eeg differ in shape.*dataset\.reader"):
        only(tmp_path, "dataset.signals=eeg")


@pytest.mark.parametrize(
    ("first_samp", "added", "answer"),
    [(20, 20, 0), (20, 0, 1), (9000, 9000, None), (9000, 0, None)],
)
def test_samples_beside_a_cropped_file(first_samp, added, answer, tmp_path):
    raw = mne.io.RawArray(X / 1e6, mne.create_info(THREE, 64, "eeg"), first_samp, verbose="error")
    raw.save(tmp_path / "a_raw.fif", verbose="error")
    columns = [ONSETS + added, 0 * ONSETS, CODES]
    write_table(tmp_path / "a_events.csv", columns, ["sample", "previous", "event_id"])
    given = [CUES]
    if answer is not None:
        with pytest.raises(MibenchError, match="before or after the crop") as error:
            only(tmp_path, CUES)
        given.append(remedies_in(error.value)[answer])
    assert only(tmp_path, *given).onsets.tolist() == ONSETS.tolist()


@pytest.mark.parametrize("given", [[], ["dataset.events=[left,right]"]])
def test_epochs_that_are_locked_to_an_earlier_event(given, tmp_path):
    x, classes = epochs(3, 64, 2, n=4)
    names = np.array(["left", "right"])[classes].tolist()
    eeg = {"nbchan": 3, "srate": 64, "xmin": 0.0, "data": x.transpose(1, 2, 0)}
    eeg["event"] = {
        "type": cell(["fix"] * 4 + names),
        "latency": np.r_[1:512:128, 65:512:128].astype(float),
    }
    savemat(tmp_path / "a.mat", {"EEG": eeg})
    with pytest.raises(MibenchError, match="left, right at 1 s") as error:
        only(tmp_path, *given)
    recording = only(tmp_path, "dataset.events=[left,right]", remedies_in(error.value)[0])
    assert (recording.labels, recording.tmin) == (names, -1)
    assert recording.reading[-1] == "Time zero: 1 s into each epoch, by dataset.cue_delay"


def test_an_unused_tmin_names_the_setting_that_works(tmp_path):
    x, classes = epochs(3, 64, 2, n=4)
    np.savez(tmp_path / "a.npz", X=x, y=classes, fs=64, tmin=-0.25)
    (note,) = [note for note in only(tmp_path, "dataset.tmin=-1").notes if "not used" in note]
    assert only(tmp_path, remedies_in(note)[-1]).tmin == -1


def test_a_damaged_cell_costs_one_trial_and_no_channel(tmp_path):
    source = Files(path=tmp_path, sfreq=64, events=[1, 2])
    for text, advice in {"#WERT!": "empty the cell", "": r"on C4\. Set preprocess\.bad_t"}.items():
        damaged = np.where(np.arange(N) == ONSETS[2] + 9, text, X[2].astype(str))
        write_table(tmp_path / "a.csv", [*X[:2], damaged, MARKS], [*THREE, "marker"])
        with pytest.raises(MibenchError, match=advice):
            prepare_subject(source, "a", Preprocess())
    record = prepare_subject(source, "a", Preprocess(bad_trials="drop"))[1]
    assert record["columns"]["label"] == np.delete(CODES, 2).astype(str).tolist()


def test_a_rising_column_in_seconds_is_a_clock_in_any_language(tmp_path):
    times = np.arange(N) / 64
    write_table(tmp_path / "a.csv", [times, *X, MARKS], ["Zeit [s]", *THREE, "marker"])
    assert "Recorded at: 64 Hz" in only(tmp_path, CUES).reading
    assert any("implies 64" in note for note in only(tmp_path, CUES, "dataset.sfreq=60").notes)
    write_table(tmp_path / "a.csv", [times // 5, *X, MARKS], ["Dauer [s]", *THREE, "marker"])
    with pytest.raises(MibenchError, match="does not state its sampling rate"):
        only(tmp_path, CUES)


def test_the_pattern_for_a_reader_is_taken_from_the_files(tmp_path):
    (tmp_path / "P1").mkdir()
    (tmp_path / "P1" / "day1.pkl").write_text("?")
    with pytest.raises(MibenchError) as error:
        Files(path=tmp_path, reader="mne.io.read_raw").subjects()
    assert remedies_in(error.value) == ["dataset.pattern={subject}/{session}.pkl"]
