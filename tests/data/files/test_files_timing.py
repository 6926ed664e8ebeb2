"""Lost samples, cuts, and what the files leave unsaid about the order and owners of trials."""

import mne
import numpy as np
import pytest
from advice import read_study, remedies_in
from recordings import THREE, continuous, epochs, write_table
from recordings_varied import structs
from scipy.io import savemat

from mibench.data.epoching import Windows
from mibench.settings import Preprocess

X, ONSETS, CLASSES = continuous(3, 64, n=4)
E, Y = epochs(3, 64, 1, n=12)
AT, CODES = np.arange(X.shape[1]), CLASSES + 1
KEPT = np.r_[:500, 600 : len(AT)]  # the second trial loses samples
CUES, RATE = "dataset.events=[1,2]", "dataset.sfreq=64"


def only(folder, *settings):
    ((recording,),) = read_study(folder, settings).values()
    return recording


def note_on(recording, text):
    (note,) = [note for note in recording.notes if text in note]
    return note


def marked(recording):
    return np.flatnonzero(Windows.of(recording, THREE, Preprocess()).marked()).tolist()


CLOCKS = {
    "seconds": (AT / 64, []),
    "milliseconds": (np.round(AT / 0.064), [RATE]),
    "packets": (1.7e9 + (AT // 10 * 10 + 10) / 64 + AT % 10 * 1e-5, [RATE]),
}


@pytest.mark.parametrize("suffix", ["csv", "npz"])
@pytest.mark.parametrize("clock", CLOCKS)
def test_lost_samples_shift_no_event(clock, suffix, tmp_path):
    times, given = CLOCKS[clock]
    if suffix == "csv":
        write_table(tmp_path / "a.csv", [times[KEPT], *X[:, KEPT]], ["time", *THREE])
    else:
        np.savez(tmp_path / "a.npz", X=X[:, KEPT], times=times[KEPT], ch_names=THREE)
    write_table(tmp_path / "a_events.csv", [ONSETS / 64, CODES], ["onset", "value"])
    recording = only(tmp_path, CUES, *given)
    assert (recording.sfreq, KEPT[recording.onsets].tolist()) == (64, ONSETS.tolist())
    assert "1.56 s" in note_on(recording, "s of lost samples")
    assert marked(recording) == [1]

    counted = np.searchsorted(KEPT, ONSETS)
    write_table(tmp_path / "a_events.csv", [counted / 64, CODES], ["onset", "value"])
    (remedy,) = remedies_in(note_on(recording, "placed by the clock"))
    assert only(tmp_path, CUES, *given, remedy).onsets.tolist() == counted.tolist()


@pytest.mark.parametrize(
    "times", [AT // 64, np.where((AT > 400) & (AT < 500), 500, AT) / 64], ids=["coarse", "stall"]
)
def test_late_stamps_are_not_lost_samples(times, tmp_path):
    write_table(tmp_path / "a.csv", [1.7e9 + times, *X], ["time", *THREE])
    write_table(tmp_path / "a_events.csv", [ONSETS / 64, CODES], ["onset", "value"])
    recording = only(tmp_path, CUES, RATE)
    assert (recording.onsets.tolist(), marked(recording)) == (ONSETS.tolist(), [])


def test_a_gap_keeps_its_place_in_a_later_session(tmp_path):
    labels = np.zeros(len(AT), int)
    labels[ONSETS] = CODES
    columns = np.array([AT / 64, *X, labels, AT > 400])[:, KEPT]
    write_table(tmp_path / "a.csv", columns, ["time", *THREE, "marker", "session"])
    assert [marked(each) for each in read_study(tmp_path, [CUES])["a"]] == [[], [0]]


@pytest.mark.parametrize("suffix", ["mat", "fif"])
def test_a_trial_across_a_boundary_is_marked(suffix, tmp_path):
    names, samples = ["boundary", "boundary", *map(str, CODES)], np.r_[0, 500.5, ONSETS]
    if suffix == "mat":
        eeg = {"data": X, "srate": 64, "chanlocs": structs(labels=THREE)}
        savemat(tmp_path / "a.mat", eeg | {"event": structs(type=names, latency=samples + 1)})
    else:
        raw = mne.io.RawArray(X / 1e6, mne.create_info(THREE, 64, "eeg"), verbose="error")
        raw.set_annotations(mne.Annotations(samples / 64, [0, 9, 0, 0, 0, 0], names))
        raw.save(tmp_path / "a_raw.fif", verbose="error")
    assert marked(only(tmp_path, CUES)) == [1]


def test_an_epoch_that_holds_a_boundary_is_marked(tmp_path):
    latencies = np.r_[1 + 64 * np.arange(12), 150.5, 320.5]  # the second lies between two epochs
    event = structs(type=[*map(str, Y), "boundary", "boundary"], latency=latencies)
    eeg = {"data": E.transpose(1, 2, 0), "srate": 64, "chanlocs": structs(labels=THREE)}
    savemat(tmp_path / "a.mat", eeg | {"event": event})
    assert marked(only(tmp_path)) == [2]


@pytest.mark.parametrize(
    ("name", "pattern", "is_known"),
    [
        ("{side}/{own}", "{label}/*", False),
        ("{side}/{side}_{own}", "{label}/*", False),
        ("{side}_{own}", "{label}_{run}", False),
        ("{side}/{at}", "{label}/*", True),
    ],
)
def test_classes_that_count_their_own_files_have_no_known_order(name, pattern, is_known, tmp_path):
    for at, trial in enumerate(E[:6]):
        path = tmp_path / name.format(side=["left", "right"][at // 3], own=at % 3, at=at)
        path.parent.mkdir(exist_ok=True)
        np.save(path, trial)
    (recordings,) = read_study(tmp_path, [RATE, f"dataset.pattern={pattern}"]).values()
    notes = " ".join(recordings[0].notes)
    assert {each.ordered for each in recordings} == {is_known}
    assert ("do not say in which order" not in notes) == is_known
    assert "drift" in notes and "split is in time" not in notes
    if name == "{side}/{own}":  # stored folds rely on this order
        np.testing.assert_allclose([r.signals[0] for r in recordings], E[[0, 3, 1, 4, 2, 5]], 1e-5)


@pytest.mark.parametrize(
    ("variables", "is_known"),
    [
        ({"left": E[:6], "right": E[6:]}, False),
        ({"X": E, "y": Y, "day": np.arange(12) % 2}, False),
        ({"X": E, "y": Y, "day": np.arange(12) // 6}, True),
    ],
)
def test_regrouped_epochs_have_no_known_order(variables, is_known, tmp_path):
    np.savez(tmp_path / "a.npz", fs=64, **variables)
    assert {each.ordered for each in read_study(tmp_path, [])["a"]} == {is_known}


@pytest.mark.parametrize("name", ["ID", "被験者"])
@pytest.mark.parametrize("layout", ["samples", "trials", "arrays"])
def test_subjects_under_an_unknown_name_are_pointed_out(layout, name, tmp_path):
    people, numbers = np.divmod(np.arange(12), 6)
    if layout == "samples":
        columns = [*np.hstack(E), *np.repeat([numbers, Y, people], 64, axis=1)]
        write_table(tmp_path / "a.csv", columns, [*THREE, "trial", "label", name])
    elif layout == "trials":
        header = [f"{channel}_{at}" for channel in THREE for at in range(64)]
        write_table(tmp_path / "a.csv", [*E.reshape(12, -1).T, Y, people], [*header, "y", name])
    else:
        np.savez(tmp_path / "a.npz", X=E, y=Y, **{name: people})
    subjects, sessions = remedies_in(note_on(only(tmp_path, RATE), "from one subject"))
    found = read_study(tmp_path, [RATE, subjects])
    np.testing.assert_allclose([found[who][0].signals for who in "01"], [E[:6], E[6:]], 1e-5)
    assert [each.session for each in read_study(tmp_path, [RATE, sessions])["a"]] == ["0", "1"]


@pytest.mark.parametrize("order", [["channels", "time"], ["time", "channels"]])
def test_rows_cut_in_the_wrong_order_are_pointed_out(order, tmp_path):
    walks = np.random.default_rng(0).normal(0, 3, E.shape).cumsum(axis=-1)
    stored = walks if order[0] == "channels" else walks.swapaxes(1, 2)
    np.savez(tmp_path / "a.npz", X=stored.reshape(12, -1), y=Y, fs=64, ch_names=THREE)
    wrong = only(tmp_path, f"dataset.axes=[trials,{order[1]},{order[0]}]")
    right = only(tmp_path, *remedies_in(note_on(wrong, "scrambled")))
    np.testing.assert_allclose(right.signals, walks, atol=1e-4)
    assert "scrambled" not in " ".join(right.notes)
