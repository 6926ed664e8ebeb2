"""Files whose classes, units, times or trials could be misread without any error."""

import numpy as np
import pytest
from advice import read_study
from recordings import THREE, continuous, epochs, write_gdf, write_table
from scipy.io import savemat

from mibench.data.files import Files, source
from mibench.errors import MibenchError
from mibench.settings import Preprocess

X, ONSETS, _ = continuous(3, 64, n=4)
E, Y = epochs(3, 64, 1, n=12)
AT = np.arange(64)


def read(path, **settings):
    return Files(path=path, **settings).read_recording(path)


def notes_of(recording):
    return " ".join(recording.notes)


def read_cues(folder, layout, cues, classes):
    if layout == "gdf":
        write_gdf(folder / "a.gdf", X, THREE, 64, list(zip(ONSETS, cues, strict=True)))
        savemat(folder / "a.mat", {"classlabel": classes})
        return read(folder / "a.gdf")
    header = {"SampleRate": 64, "EVENT": {"TYP": cues, "POS": ONSETS + 1}, "Classlabel": classes}
    savemat(folder / "a.mat", {"s": X.T, "h": header})
    return read(folder / "a.mat")


@pytest.mark.parametrize("layout", ["gdf", "struct"])
@pytest.mark.parametrize(
    ("cues", "classes", "message"),
    [
        ([783] * 4, [0, 1, 2, 3], "are 0, 1, 2, 3.*add 1"),
        ([783] * 4, [-1, 1, 1, -1], "are 1, -1.*1 to 4"),
        ([769, 770, 783, 783], [1, 1, 2, 2], "cue 2 is 770.*label.* 1"),
        ([769, 770, 783, 783], [770, 769, 769, 770], "cue 1 is 769.*label.* 770"),
        ([769, 770, 783, 783], ["up", "up", "no", "no"], "cue 2 is 770.*label.* up"),
    ],
)
def test_true_labels_that_would_shift_classes_are_refused(layout, cues, classes, message, tmp_path):
    with pytest.raises(MibenchError, match=message):
        read_cues(tmp_path, layout, cues, classes)


@pytest.mark.parametrize(
    ("classes", "last"),
    [
        ([1, 2, 4, 3], ["772", "771"]),
        ([4, 3], ["772", "771"]),
        ([769, 770, 772, 771], ["772", "771"]),
        ([np.nan, 2, 4, np.nan], ["772", "783"]),
        (["up", "no", "no", "up"], ["no", "up"]),
    ],
)
def test_true_labels_that_fit_the_cues_are_taken(classes, last, tmp_path):
    recording = read_cues(tmp_path, "gdf", [769, 770, 783, 783], classes)
    assert recording.labels == ["769", "770", *last]


FOUR = np.random.default_rng(0).normal(0, [[15], [15], [15], [60]], (4, 256))


@pytest.mark.parametrize(
    ("header", "microvolts", "unit", "note"),
    [
        ("C3 (mV),Cz (uV),C4 (uV),EOG", [1e3, 1, 1, 1], None, "uV (dataset.unit): EOG"),
        ("C3 (uV),Cz (mV),C4 (mV),EOG", [1, 1e3, 1e3, 1e3], None, "mV (dataset.unit): EOG"),
        ("C3 (V),Cz (V),C4 (V),EOG", [1e6] * 4, None, "V (dataset.unit): EOG"),
        ("C3,Cz,C4,EOG (mV)", [1, 1, 1, 1e3], None, "uV (dataset.unit): C3, Cz, C4"),
        ("C3,Cz,C4,EOG (mV)", [0.1, 0.1, 0.1, 1e3], 0.1, "0.1 uV (dataset.unit): C3"),
        ("C3 (V),Cz (V),C4 (V),EOG", [1] * 4, "uV", "replaces the unit"),
        ("C3,Cz,C4,EOG\nmV,,,", [1e3, 1, 1, 1], None, "Cz, C4, EOG"),
        ("C3,Cz,C4,EOG\nmV,uV,uV,-", [1e3, 1, 1, 1], None, ": EOG."),
    ],
)
def test_a_column_without_a_unit_leaves_the_others_theirs(header, microvolts, unit, note, tmp_path):
    write_table(tmp_path / "a.csv", FOUR / np.c_[microvolts], [header])
    recording = read(tmp_path / "a.csv", sfreq=64, unit=unit)
    np.testing.assert_allclose(recording.signals, FOUR, rtol=1e-5)
    assert note in notes_of(recording)


@pytest.mark.parametrize(("name", "n_taken"), [("EOG_V", 4), ("Sensor (V)", 3)])
def test_another_kind_of_channel_gives_the_eeg_no_unit(name, n_taken, tmp_path):
    write_table(tmp_path / "a.csv", FOUR, [*THREE, name])
    np.testing.assert_allclose(read(tmp_path / "a.csv", sfreq=64).signals, FOUR[:n_taken], 1e-5)


@pytest.mark.parametrize("unit", [" (M V)", " ( mV )", "/mV", " in mV", " [milli volts]", "_mV"])
def test_spellings_of_a_unit(unit, tmp_path):
    write_table(tmp_path / "a.csv", X / np.c_[[1e3, 1, 1]], [f"C3{unit}", "Cz (uV)", "C4 (uV)"])
    recording = read(tmp_path / "a.csv", sfreq=64)
    np.testing.assert_allclose(recording.signals, X, rtol=1e-5)
    assert recording.ch_names == THREE


@pytest.mark.parametrize("layout", ["rows", "arrays"])
def test_epochs_have_a_unit_for_each_channel(layout, tmp_path):
    stored = E / np.c_[[1e3, 1, 1]]
    if layout == "rows":
        path, names = tmp_path / "a.csv", ["C3 (mV)", "Cz (uV)", "C4"] * len(E)
        write_table(path, [names, *stored.reshape(-1, 64).T])
    else:
        path = tmp_path / "a.npz"
        np.savez(path, X=stored, y=Y, ch_names=THREE, units=["mV", "uV", ""])
    recording = read(path, sfreq=64)
    np.testing.assert_allclose(recording.signals, E, rtol=1e-5)
    assert recording.ch_names == THREE


def read_timed(folder, layout, times, **settings):
    if layout == "arrays":
        np.savez(folder / "a.npz", X=E, y=Y, ch_names=THREE, times=times)
        return read(folder / "a.npz", sfreq=64, **settings)
    columns = [np.resize(times, 12 * 64), *np.hstack(E), *np.repeat([Y, range(12)], 64, axis=1)]
    header = ["time", *THREE, "label", "trial"][: 6 if layout == "numbered" else 5]
    write_table(folder / "a.csv", columns[: len(header)], header)
    return read(folder / "a.csv", sfreq=64, **settings)


@pytest.mark.parametrize("layout", ["arrays", "numbered", "restarting"])
@pytest.mark.parametrize(
    ("times", "given", "tmin", "note"),
    [
        (AT / 64 + 0.5, None, 0.5, "0.5 s after the cue"),
        (AT / 0.064 + 500, None, 0.5, "0.5 s after the cue"),
        (AT / 64 + 3, 0, 0, None),
        (AT / 64 - 0.5, 0, -0.5, "is not used"),
        ((AT + 1) / 64, None, 0, None),
        (AT + 32, None, 0, "dataset.tmin=0.5"),
        (AT / 64 + 120, None, 0, "dataset.tmin=120"),
    ],
    ids=["seconds", "ms", "set", "early", "from one", "samples", "far"],
)
def test_the_start_of_epochs(layout, times, given, tmin, note, tmp_path):
    recording = read_timed(tmp_path, layout, times, tmin=given)
    assert (recording.tmin, recording.signals.shape) == (tmin, E.shape)
    assert note in notes_of(recording) if note else "dataset.tmin" not in notes_of(recording)


def test_a_clock_that_runs_on_tells_no_start(tmp_path):
    recording = read_timed(tmp_path, "numbered", np.arange(12 * 64) / 64 + 2)
    assert recording.tmin == 0 and "dataset.tmin" not in notes_of(recording)


def test_a_late_start_of_unequal_trials_is_noted(tmp_path):
    times = np.r_[:64, :80] / 64 + 0.5
    write_table(tmp_path / "a.csv", [times, *X, ["left"] * 144], ["time", *THREE, "label"])
    recording = read(tmp_path / "a.csv")
    assert recording.onsets.tolist() == [0, 64] and "restart at 0.5 s" in notes_of(recording)


def test_a_late_start_is_noted_only_if_the_file_is_one_trial(tmp_path):
    write_table(tmp_path / "left.csv", [AT / 64 + 0.5, *E[0]], ["time", *THREE])
    ((recording,),) = read_study(tmp_path, ["dataset.pattern={label}.csv"]).values()
    assert recording.tmin == 0 and "dataset.tmin" in notes_of(recording)
    assert "dataset.tmin" not in notes_of(read(tmp_path / "left.csv"))


@pytest.mark.parametrize(
    ("vectors", "tmin", "name"),
    [
        ({"t": AT / 64 - 1, "times": AT / 64 - 0.5}, -0.5, "times"),
        ({"t": AT / 64 - 1, "time": AT / 64 - 0.5}, -0.5, "time"),
        ({"t": AT / 64, "times": AT / 64 + 0.5}, 0.5, "times"),
        ({"t": AT / 64 - 1, "times": AT / 64}, -1, "t"),
        ({"t": AT / 64 + 0.5, "times": AT}, 0.5, "t"),
    ],
)
def test_the_start_among_several_vectors_of_times(vectors, tmin, name, tmp_path):
    np.savez(tmp_path / "a.npz", X=E, y=Y, ch_names=THREE, **vectors)
    recording = read(tmp_path / "a.npz")
    assert (recording.tmin, recording.sfreq) == (tmin, 64)
    assert f"and {name} is used" in notes_of(recording)


@pytest.mark.parametrize(
    ("numbers", "onsets"),
    [
        ((1, 1, 2), [0, 67]),
        ((1, 2, 2), [0, 67]),
        ((1, "", 2), [0, 67]),
        ((1, 0, 2), [0, 67]),
        ((1, 1, 1), [0]),
        ((1, "", 1), [0]),
        ((1, 7, 1), [0]),
    ],
)
def test_brief_blanks_join_blocks_only_within_a_trial(numbers, onsets, tmp_path):
    rows = np.repeat([list(map(str, numbers)), ["left", "", "left"]], [64, 3, 80], axis=1)
    write_table(tmp_path / "a.csv", [*X, *rows], [*THREE, "trial", "label"])
    assert read(tmp_path / "a.csv", sfreq=64).onsets.tolist() == onsets


def test_brief_blanks_join_no_blocks_of_two_sessions(tmp_path):
    rows = np.repeat([["1", "2", "2"], ["1"] * 3, ["left", "", "left"]], [64, 3, 80], axis=1)
    write_table(tmp_path / "a.csv", [*X, *rows], [*THREE, "session", "trial", "label"])
    assert read(tmp_path / "a.csv", sfreq=64).onsets.tolist() == [0, 67]


def write_subjects(path):
    rows = np.repeat([range(12), Y, np.arange(12) // 6], 64, axis=1)
    write_table(path, [*np.hstack(E), *rows], ["C3", "Cz", "Aux", "trial", "label", "subject"])


def test_a_shared_file_is_read_once_for_the_channels_asked_for(tmp_path, monkeypatch):
    write_subjects(tmp_path / "a.csv")
    files, steps = Files(path=tmp_path, sfreq=64), Preprocess(channels=["C3", "Aux"])
    subjects, reads, read_content = files.subjects(), [], source.read_content
    monkeypatch.setattr(source, "read_content", lambda *a: reads.append(a) or read_content(*a))
    found = [next(files.given(steps).recordings(who)).signals for who in subjects]
    np.testing.assert_allclose(np.concatenate(found), E, rtol=1e-5)
    assert len(reads) == 1
    assert next(files.recordings("0")).ch_names == ["C3", "Cz"]


def test_a_shared_file_keeps_the_note_on_files_not_read(tmp_path):
    write_subjects(tmp_path / "all.csv")
    write_subjects(tmp_path / "subject_extra.csv")
    (recording,) = read_study(tmp_path, ["dataset.sfreq=64", "dataset.pattern=all.csv"])["0"]
    assert "such as subject_extra.csv" in notes_of(recording)
    assert "from one subject" not in notes_of(recording)


def test_files_beside_a_shared_file_keep_the_note_on_their_subjects(tmp_path):
    write_subjects(tmp_path / "all.csv")
    write_table(tmp_path / "b.csv", [*E[0], ["left"] * 64], [*THREE, "label"])
    (recording,) = read_study(tmp_path, ["dataset.sfreq=64"])["0"]
    assert "assumed to be a different subject" in notes_of(recording)
