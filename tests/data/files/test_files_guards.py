"""What is not EEG, what is damaged, and whether the messages' advice works."""

import re
import tempfile
import tracemalloc
from pathlib import Path

import mne
import numpy as np
import pytest
import recordings_varied
from advice import read_following_advice, remedies_in
from hypothesis import given, settings
from hypothesis import strategies as st
from recordings import CASES, THREE, continuous, epochs, marks, write_edf, write_table
from scipy.io import savemat

from mibench.data.channels import pick_channels
from mibench.data.epoching import wanted_channels
from mibench.data.files import Files
from mibench.errors import MibenchError
from mibench.settings import Preprocess

X, ONSETS, CLASSES = continuous(3, 64, n=4)
N, CODES = X.shape[1], [str(each + 1) for each in CLASSES]
AT = np.arange(N)


def read(path, **given):
    return Files(path=path, **given).read_recording(path)


def followed(path, *given):
    """The recordings after the remedy of one message, which must come."""
    found, _ = read_following_advice(path, given, n_remedies=1)
    return [each for recordings in found.values() for each in recordings]


FOREIGN = {
    "counter": lambda rng: AT % rng.choice([16, 128, 256]),
    "clock": lambda rng: 1e6 + AT / 64,
    "countdown": lambda rng: N - AT,
    "constant": lambda rng: 0 * AT + 4,
    "quality": lambda rng: rng.integers(0, 5, N // 32).repeat(32),
    "band power": lambda rng: rng.lognormal(2, 1, N // 16).repeat(16),
    "motion": lambda rng: rng.normal(0, 10 ** rng.uniform(-2, 3), N),
    "drift": lambda rng: rng.normal(0, 0.5, N).cumsum(),
}
UNKNOWN_NAMES = ["Flex", "w", "Kraft", "S_7", "misc2", "C3 q", "Neigung X", "température"]
EEG_NAMES = ["{}", "EEG {}-Ref", "EEG.{}", "{} (uV)", "Channel {n}", "ch{n}", "{}_f", "lead {n}"]


@settings(max_examples=80)
@given(
    foreign=st.dictionaries(
        st.sampled_from(UNKNOWN_NAMES), st.sampled_from(list(FOREIGN)), min_size=1, max_size=4
    ),
    style=st.sampled_from(EEG_NAMES),
    suffix=st.sampled_from(["csv", "npz"]),
    seed=st.integers(0, 999),
)
def test_unknown_columns_are_never_taken_for_eeg(foreign, style, suffix, seed):
    rng = np.random.default_rng(seed)
    eeg = {style.format(name, n=at + 1): X[at] for at, name in enumerate(THREE)}
    columns = eeg | {name: FOREIGN[kind](rng) for name, kind in foreign.items()}
    columns["marker"] = marks(N, ONSETS, CLASSES + 1).astype(int)
    names = rng.permutation(list(columns)).tolist()
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, f"a.{suffix}")
        if suffix == "csv":
            write_table(path, [columns[name] for name in names], names)
        else:
            np.savez(path, X=[columns[name] for name in names], ch_names=names)
        try:
            recording = read(path, sfreq=64)
        except MibenchError as error:
            assert "dataset.signals" in str(error)
            recording = read(path, sfreq=64, signals=[name for name in names if name in eeg])
    np.testing.assert_allclose(recording.signals, [eeg[n] for n in names if n in eeg], atol=1e-4)
    assert (recording.labels, recording.onsets.tolist()) == (CODES, ONSETS.tolist())


@pytest.mark.parametrize("steps", [{"exclude": ["GYR X", "Flex"]}, {"channels": THREE}])
def test_the_preprocessing_has_the_last_word_on_channels_that_it_names(steps, tmp_path):
    others = np.random.default_rng(0).normal(0, 9, (2, N))
    write_table(tmp_path / "a.csv", [*X, *others], [*THREE, "GYR X", "Flex"])
    source, steps = Files(path=tmp_path, sfreq=64), Preprocess(**steps)
    assert wanted_channels(source.given(steps).read_recording(tmp_path / "a.csv"), steps) == THREE
    with pytest.raises(MibenchError, match="whether Flex may be EEG"):
        source.read_recording(tmp_path / "a.csv")


def test_an_odd_name_on_the_same_scalp_is_eeg(tmp_path):
    np.savez(tmp_path / "a.npz", X=[*X, X[0] + X[1] / 2], ch_names=[*THREE, "left ear"])
    assert read(tmp_path / "a.npz", sfreq=64).ch_names == [*THREE, "left ear"]


def test_a_trigger_row_in_epochs_is_no_eeg(tmp_path):
    x, classes = epochs(3, 64, 1)
    trigger = np.broadcast_to(classes[:, None, None], (20, 1, 64))
    np.savez(tmp_path / "a.npz", X=np.hstack([x, trigger]), y=classes, fs=64)
    np.testing.assert_allclose(read(tmp_path / "a.npz").signals, x, atol=1e-4)


FUZZED = {
    "labrecorder_xdf": "s1.xdf",
    "bci2000_dat": "s1.dat",
    "events_beside_edf": "s1_events.tsv",
    "csv_footer_line": "s1.csv",
    "named_channel_rows_with_markers": "s1.csv",
    "eeglab_continuous_struct": "s1.mat",
}


@pytest.mark.parametrize("name", FUZZED)
def test_a_damaged_file_is_read_or_refused_in_one_error(name, tmp_path):
    truth, rng = CASES[name](tmp_path), np.random.default_rng(0)
    path = tmp_path / FUZZED[name]
    whole, n_refused = path.read_bytes(), 0
    source = {"path": tmp_path, "events": sorted(set(truth["labels"])), "sfreq": truth["sfreq"]}
    list(Files(**source).recordings("s1"))  # the imports' memory is not the parser's
    for attempt in range(12):
        data = bytearray(whole[: int(len(whole) ** rng.uniform(0.3, 1))] if attempt % 2 else whole)
        for at in rng.integers(0, min(len(data), 600), 3):
            data[at] = rng.choice([0, 255, ord("9"), rng.integers(256)])
        path.write_bytes(data)
        is_traced = path.suffix in (".xdf", ".dat") and attempt < 6
        if is_traced:
            tracemalloc.start()
        try:
            list(Files(**source).recordings("s1"))
        except MibenchError as error:
            n_refused += 1
            assert re.search(r"s1\.|not be a recording", str(error)) and "\n" not in str(error)
            assert len(str(error)) < 1500
        finally:
            peak = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
        assert peak < 50e6
    assert n_refused


def test_a_matlab_tag_that_would_crash_scipy(tmp_path):
    savemat(tmp_path / "a.mat", {"X": X})
    data = (tmp_path / "a.mat").read_bytes()
    (tmp_path / "a.mat").write_bytes(data[:176] + b"\xc8" + data[177:])  # the type of the values
    with pytest.raises(MibenchError, match="damaged"):
        read(tmp_path / "a.mat")


def test_an_xdf_count_that_promises_too_much(tmp_path):
    CASES["labrecorder_xdf"](tmp_path)
    data = (tmp_path / "s1.xdf").read_bytes()
    (tmp_path / "s1.xdf").write_bytes(data.replace(b"\4\x14\0\0\0\x08", b"\4\xff\xff\xff\xff\x08"))
    with pytest.raises(MibenchError, match="promises"):
        read(tmp_path / "s1.xdf")


def test_a_break_in_an_xdf_stream_shifts_no_marker(tmp_path):
    stamps, kept = AT / 64, np.r_[:400, 440:N]
    streams = [("a", "EEG", 64, stamps[kept], X.T[kept])]
    streams.append(("b", "Markers", 0, stamps[ONSETS], np.array(CODES)))
    recordings_varied.write_xdf(tmp_path / "a.xdf", streams)
    before, after = Files(path=tmp_path, events=[1, 2]).recordings("a")
    assert (before.onsets.tolist(), after.sfreq) == ([ONSETS[0]], 64)
    np.testing.assert_allclose(after.signals[:, after.onsets], X[:, ONSETS[1:]], atol=1e-4)


def test_bci2000_agrees_with_mne(tmp_path):
    if not hasattr(mne.io, "read_raw_bci2k"):
        pytest.skip("this MNE has no reader for BCI2000")
    CASES["bci2000_dat"](tmp_path)
    path = tmp_path / "s1.dat"
    path.write_bytes(path.read_bytes().replace(b"StimulusCode 16 0 0 0", b"StimulusCode  1 0 0 1"))
    counts = mne.io.read_raw_bci2k(path, preload=True, verbose="error").get_data()
    recording = read(path)
    np.testing.assert_allclose(recording.signals, counts[:3] / 10, atol=1e-4)
    assert recording.onsets.tolist() == (np.flatnonzero(np.diff(counts[3]) > 0) + 1).tolist()


@pytest.mark.parametrize("factor", [1 / 60, 1e-3, 1e-6, 1e3, 1e9])
@pytest.mark.parametrize("suffix", ["fif", "npz"])
def test_the_advice_on_units_works(factor, suffix, tmp_path):
    x, classes = epochs(3, 64, 1)
    if suffix == "npz":
        np.savez(tmp_path / "a.npz", X=x * factor, y=classes, fs=64)
    else:
        info = mne.create_info(THREE, 64, "eeg")
        trials = mne.EpochsArray(x * factor / 1e6, info, verbose="error")
        trials.save(tmp_path / "a-epo.fif", verbose="error")
    (recording,) = followed(tmp_path)
    if factor != 1 / 60:
        np.testing.assert_allclose(recording.signals, x, atol=1e-3)
    elif suffix == "fif":
        np.testing.assert_allclose(recording.signals, x * factor, atol=1e-3)


def test_the_advice_on_events_works(tmp_path):
    names = np.array(["main gauche", "main, droite"])[CLASSES]
    write_edf(tmp_path / "a.edf", X, THREE, 64, zip(ONSETS, names, strict=True))
    assert followed(tmp_path)[0].onsets.tolist() == ONSETS.tolist()


def test_the_advice_on_two_columns_of_labels_works(tmp_path):
    columns = [*X, marks(N, ONSETS, CODES), marks(N, ONSETS + 9, CODES)]
    write_table(tmp_path / "a.csv", columns, [*THREE, "Event code", "marker"])
    (recording,) = followed(tmp_path, "dataset.sfreq=64", "dataset.events=[1,2]")
    assert recording.onsets.tolist() == ONSETS.tolist()


def test_the_advice_on_subjects_within_a_struct_works(tmp_path):
    x, classes = epochs(3, 64, 1)
    study = {"X": x, "y": classes, "fs": 64, "subject": np.arange(20) // 10}
    savemat(tmp_path / "a.mat", {"study": study})
    np.testing.assert_allclose(
        [each.signals for each in followed(tmp_path)], [x[:10], x[10:]], 1e-5
    )
    assert Files(path=tmp_path, subject_column=False).subjects() == ["a"]


def test_the_advice_on_axes_works(tmp_path):
    x, _ = epochs(24, 64, 0.5)
    np.savetxt(tmp_path / "left.csv", x[0])
    (recording,) = followed(tmp_path, "dataset.sfreq=64", "dataset.pattern={label}.csv")
    np.testing.assert_allclose(recording.signals, x[:1], atol=1e-4)


def test_the_advice_on_a_row_of_markers_works(tmp_path):
    np.save(tmp_path / "a.npy", np.vstack([X, marks(N, ONSETS, CLASSES + 1).astype(float)]))
    (recording,) = followed(tmp_path, "dataset.sfreq=64", "dataset.events=[1,2]")
    np.testing.assert_allclose(recording.signals, X, atol=1e-4)
    assert recording.onsets.tolist() == ONSETS.tolist()


def test_the_advice_on_several_structs_works(tmp_path):
    x, classes = epochs(3, 64, 1)
    data = {"trial": x, "time": np.arange(64) / 64, "label": THREE, "trialinfo": classes}
    savemat(tmp_path / "a.mat", {"raw": data, "clean": data | {"trial": 2 * x}})
    np.testing.assert_allclose(followed(tmp_path)[0].signals, x, atol=1e-4)


def test_the_advice_on_a_file_of_events_works(tmp_path):
    write_edf(tmp_path / "a.edf", X, THREE, 64)
    write_table(tmp_path / "a_events.csv", [ONSETS, ONSETS + 99, CODES], ["from", "to", "class"])
    (recording,) = followed(tmp_path, "dataset.events=[1,2]")
    assert recording.onsets.tolist() == ONSETS.tolist()


def test_trials_sorted_into_rows_are_not_read_as_channels(tmp_path):
    x, classes = epochs(3, 64, 1, n=400)
    order = np.argsort(classes)
    header = [*(f"x{at}" for at in range(192)), "label"]
    write_table(tmp_path / "a.csv", [*x[order].reshape(400, -1).T, classes[order] + 1], header)
    with pytest.raises(MibenchError, match="a row is a trial") as error:
        read(tmp_path / "a.csv", sfreq=64)
    assert remedies_in(error.value)[0] == "dataset.axes=[trials,channels,time]"
    axes = ["trials", "channels", "time"]
    recording = read(tmp_path / "a.csv", sfreq=64, axes=axes, ch_names=THREE)
    np.testing.assert_allclose(recording.signals, x[order], atol=1e-4)


@pytest.mark.parametrize(
    ("heading", "values", "given"),
    [
        ("onset", ONSETS / 64, {}),
        ("sample", ONSETS, {}),
        ("when", ONSETS, {}),
        ("when", ONSETS + 1, {"onset_unit": "samples1"}),
        ("time (ms)", ONSETS / 64 * 1000, {}),
        ("when", ONSETS / 64 * 1000, {}),
        ("timestamp", 1.7e9 + ONSETS / 64, {}),
        ("timestamp", 1.7e12 + ONSETS / 64 * 1000, {}),
    ],
)
def test_positions_in_each_unit(heading, values, given, tmp_path):
    write_table(tmp_path / "p1.csv", [1.7e9 + AT / 64, *X], ["time", *THREE])
    write_table(tmp_path / "log 1.csv", [CODES, values], ["class", heading], sep=";")
    source = Files(
        path=tmp_path, pattern="p{subject}", event_file="log {subject}.csv", events=[1, 2], **given
    )
    (recording,) = source.recordings("1")
    assert (recording.labels, recording.onsets.tolist()) == (CODES, ONSETS.tolist())
    assert [file.name for file in source.files("1")] == ["p1.csv", "log 1.csv"]
    assert source.read_recording(tmp_path / "p1.csv").labels == CODES


def test_positions_that_fit_two_units_are_asked_about(tmp_path):
    write_table(tmp_path / "a.csv", [1 + AT / 64, *X], ["time", *THREE])
    write_table(tmp_path / "a_events.csv", [1 + ONSETS / 64, CODES], ["time", "class"])
    (recording,) = followed(tmp_path, "dataset.events=[1,2]")
    assert recording.onsets.tolist() == ONSETS.tolist()


def test_a_files_own_events_hold_unless_another_is_named(tmp_path):
    write_edf(tmp_path / "a.edf", X, THREE, 64, zip(ONSETS, CODES, strict=True))
    write_table(tmp_path / "a_events.tsv", [ONSETS / 64 + 1, CODES], ["onset", "value"], sep="\t")
    assert read(tmp_path / "a.edf").onsets.tolist() == ONSETS.tolist()
    named = read(tmp_path / "a.edf", event_file="{stem}_events.tsv")
    assert named.onsets.tolist() == (ONSETS + 64).tolist()


@pytest.mark.parametrize(
    ("name", "files"),
    [("gdf_with_label_files", 4), ("biosig_header_mat", 2), ("mentalab_csv", 2)],
)
def test_files_beside_a_recording_key_the_cache(name, files, tmp_path):
    CASES[name](tmp_path)
    source = Files(path=tmp_path)
    assert len(source.files(*source.subjects())) == files


@pytest.mark.parametrize("pattern", ["R0[24]", "R0[!13]", "R{run:02|04}", "?0[2-24]"])
def test_a_pattern_picks_runs(pattern, tmp_path):
    for run in range(1, 5):
        (tmp_path / f"R0{run}.edf").touch()
    assert [file.stem for file in Files(path=tmp_path, pattern=pattern).files("1")] == [
        "R02",
        "R04",
    ]


@pytest.mark.parametrize(
    ("encoding", "words"),
    [
        ("cp932", ["左", "右"]),
        ("cp932", ["左手", "ミギ"]),
        ("gbk", ["左", "右"]),
        ("gbk", ["左手", "休息"]),
        ("gbk", ["金阀景甭", "détente"]),
        ("cp949", ["왼손", "오른손"]),
        ("cp1251", ["лево", "право"]),
        ("cp1251", ["Левая рука", "Правая рука"]),
        ("cp1251", ["ЛЕВО", "ПРАВО"]),
        ("cp1252", ["détente", "Füße"]),
    ],
)
def test_labels_in_a_code_page(encoding, words, tmp_path):
    rows = [f"{value},{words[at // 50]}" for at, value in enumerate(X[0, :100])]
    (tmp_path / "a.csv").write_bytes("\n".join(["C3,label", *rows]).encode(encoding))
    assert read(tmp_path / "a.csv", sfreq=64).labels == words


@pytest.mark.parametrize(
    ("encoding", "words"), [("cp874", ["ซ้าย", "ขวา"]), ("cp1255", ["שמאל", "ימין"])]
)
def test_the_classes_tell_a_code_page(encoding, words, tmp_path):
    rows = [f"{value},{words[at // 50]}" for at, value in enumerate(X[0, :100])]
    (tmp_path / "a.csv").write_bytes("\n".join(["C3,label", *rows]).encode(encoding))
    assert read(tmp_path / "a.csv", sfreq=64, events=words).labels == words


@pytest.mark.parametrize("coding", ["one-hot", "from 0", "from 1"])
def test_epochs_answer_to_the_names_of_their_classes(coding, tmp_path):
    x, classes = epochs(3, 64, 1)
    y = {"one-hot": np.eye(2)[classes].T, "from 0": classes, "from 1": classes + 1}[coding]
    names = np.array(["right", "left"], object)
    savemat(tmp_path / "a.mat", {"epo": {"x": x.T, "y": y, "fs": 64, "className": names}})
    assert read(tmp_path / "a.mat", events=["left", "right"]).labels == names[classes].tolist()
    assert min(read(tmp_path / "a.mat").labels) == ("1" if coding == "from 1" else "0")


def test_a_muse_channel_answers_to_its_electrode(tmp_path):
    write_table(tmp_path / "a.csv", X, ["RAW_TP9", "RAW_AF7", "RAW_AF8"])
    names = read(tmp_path / "a.csv", sfreq=64).ch_names
    assert names == ["RAW_TP9", "RAW_AF7", "RAW_AF8"]
    assert pick_channels(["AF8", "RAW_AF7", "tp9"], names, "a") == [2, 1, 0]
    bare = ["TP9", "AF7", "AF8"]
    assert read(tmp_path / "a.csv", sfreq=64, ch_names=bare).ch_names == bare


def test_spans_annotated_as_bad(tmp_path):
    raw = mne.io.RawArray(X / 1e6, mne.create_info(THREE, 64, "eeg"), verbose="error")
    raw.set_annotations(mne.Annotations([3, 5, 9], [0, 2, 1], ["left", "BAD_blink", "bad"]))
    raw.crop(1).save(tmp_path / "a_raw.fif", verbose="error")
    assert read(tmp_path / "a_raw.fif").bad_spans == [(4, 6), (8, 9)]


def test_test_epochs_without_labels_do_not_borrow_any(tmp_path):
    x, classes = epochs(3, 64, 1)
    np.savez(tmp_path / "a.npz", X_train=x[:10], y=classes[:10], X_test=x[10:], fs=64)
    (recording,) = Files(path=tmp_path).recordings("a")
    np.testing.assert_allclose(recording.signals, x[:10], atol=1e-4)
    assert any("no labels are left out: part test" in note for note in recording.notes)
