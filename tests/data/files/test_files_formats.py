"""Vendors' formats, packed tables, files of events, and a reader of the user's own."""

import gzip
import os
import pickle
import shutil
import sys
from pathlib import Path

import mne
import numpy as np
import pandas as pd
import pytest
from advice import read_following_advice, read_study
from recordings import THREE, cells, continuous, epochs, marks, write_table
from scipy.io import savemat

from mibench.data.files import Files
from mibench.data.files._finding.sidecars import SUFFIXES
from mibench.errors import MibenchError

X, ONSETS, CLASSES = continuous(3, 64, n=4)
N, CODES = X.shape[1], [str(each + 1) for each in CLASSES]
MARKS = marks(N, ONSETS, CLASSES + 1).astype(int)
FRAME = pd.DataFrame({"time": np.arange(N) / 64, **dict(zip(THREE, X, strict=True)), "y": MARKS})
REAL = Path(os.environ.get("MIBENCH_TEST_DATA", "../shared/data")) / "formats"
CUES = "dataset.events=[1,2]"


def only(path, *settings):
    ((recording,),) = read_study(path, settings).values()
    return recording


def check(recording, signals=X, onsets=ONSETS, labels=CODES):
    np.testing.assert_allclose(recording.signals, signals, atol=0.01)
    assert (recording.onsets.tolist(), list(recording.labels)) == (onsets.tolist(), list(labels))


def raw_of(signals=X, first_samp=0):
    info = mne.create_info(THREE, 64, "eeg")
    return mne.io.RawArray(signals / 1e6, info, first_samp, verbose="error")


def real(name):
    if not (REAL / name).exists():
        pytest.skip(f"{REAL / name} is absent; set MIBENCH_TEST_DATA")
    return REAL / name


# Vendors


def test_every_format_of_mne_is_found_or_known_to_hold_no_eeg():
    from mne.io._read_raw import _get_supported

    not_eeg = {".asc", ".bin", ".hdr", ".snirf"}
    beside_curry = {".dap", ".rs3", ".cef", ".cdt.dpa", ".cdt.cef"}
    assert set(_get_supported()) - set(SUFFIXES) == not_eeg | beside_curry


@pytest.mark.parametrize(
    ("folder", "shape", "sfreq", "counts"),
    [
        ("neuroscan", (128, 3070), 400, {"7": 3, "109": 2}),
        ("curry8", (3, 5000), 500, {"1": 7, "2": 1, "4": 1}),
        ("egi", (257, 3488), 250, {"1": 1}),
        ("unicorn_imagery", (8, 20350), 250, {"left": 5, "right": 5}),
    ],
)
def test_a_real_file(folder, shape, sfreq, counts):
    recording = only(real(folder), f"dataset.events=[{','.join(counts)}]")
    assert (recording.signals.shape, recording.sfreq) == (shape, sfreq)
    assert {name: recording.labels.count(name) for name in counts} == counts


@pytest.mark.parametrize(("folder", "n_files"), [("curry8", 3), ("egi", 16)])
def test_every_file_of_a_recording_keys_the_cache(folder, n_files):
    source = Files(path=real(folder))
    assert len(source.files(*source.subjects())) == n_files


def test_real_epochs_of_eeglab_have_their_events_at_time_zero():
    assert only(real("eeglab_epochs")).labels == ["S255", "S  8", "S255", "S  9"]


def test_a_missing_package_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "curryreader", None)
    with pytest.raises(MibenchError, match="pip install curryreader"):
        only(real("curry8"))


def test_an_export_is_read_in_place_of_the_vendors_file(tmp_path):
    FRAME.to_csv(tmp_path / "a.csv", index=False, float_format="%.9f")
    FRAME.to_csv(tmp_path / "a.csv.gz", index=False)
    (tmp_path / "a.cnt").write_text("?")
    check(only(tmp_path, CUES))


@pytest.mark.parametrize("suffix", ["set", "mat"])
def test_an_epoch_of_eeglab_has_the_class_of_its_event_at_time_zero(suffix, tmp_path):
    x, _ = epochs(3, 64, 2, n=4)
    # Each epoch's events, by their samples from time zero. The last has lost its own.
    within = [{0: "rest", 64: "left"}, {0: "left"}, {-16: "left", 0: "right"}, {64: "right"}]
    events = [
        (name, 128.0 * at + 33 + lag, at + 1.0)
        for at, each in enumerate(within)
        for lag, name in each.items()
    ]

    def records(rows, *fields):
        return np.array(rows, dtype=[(field, "O") for field in fields])

    eeg = {"nbchan": 3.0, "trials": 4.0, "pnts": 128.0, "srate": 64.0, "xmin": -0.5}
    eeg |= {"xmax": 95 / 64, "data": x.transpose(1, 2, 0)}
    eeg["chanlocs"] = records([(name,) for name in THREE], "labels")
    eeg["event"] = records(events, "type", "latency", "epoch")
    eeg["epoch"] = records([(cells(list(e.values())), 0) for e in within], "eventtype", "event")
    savemat(tmp_path / f"a.{suffix}", {"EEG": eeg}, appendmat=False)
    recording = only(tmp_path, "dataset.events=[left,right]")
    assert recording.labels == ["left", "right"]
    np.testing.assert_allclose(recording.signals, x[1:3], atol=0.01)


# Tables


def write_frame(path):
    if path.suffix == ".parquet":
        FRAME.set_index("time").to_parquet(path)
    else:
        FRAME.to_csv(path, index=False)


@pytest.mark.parametrize("suffix", ["csv.gz", "csv.bz2", "csv.xz", "csv.zip", "parquet"])
def test_a_packed_table(suffix, tmp_path):
    write_frame(tmp_path / f"a.{suffix}")
    assert Files(path=tmp_path).subjects() == ["a"]
    recording = only(tmp_path, CUES)
    check(recording)
    assert (recording.sfreq, recording.ch_names) == (64, THREE)


@pytest.mark.parametrize("suffix", ["csv.gz", "parquet"])
def test_subjects_within_a_packed_table(suffix, tmp_path):
    both = pd.concat([FRAME.assign(subject="ann"), FRAME.assign(subject="bo")], ignore_index=True)
    (both.to_parquet if suffix == "parquet" else both.to_csv)(tmp_path / f"a.{suffix}", index=False)
    found = read_study(tmp_path, [CUES])
    assert list(found) == ["ann", "bo"]
    check(found["bo"][0])


def test_dates_and_categories_in_parquet(tmp_path):
    dates = pd.Timestamp("2024-03-01") + pd.to_timedelta(FRAME["time"], unit="s")
    names = pd.Categorical.from_codes(MARKS - 1, ["1", "2"])
    FRAME.assign(time=dates, y=names).to_parquet(tmp_path / "a.parquet")
    recording = only(tmp_path, CUES)
    check(recording)
    assert recording.sfreq == 64


def test_a_small_file_that_unpacks_to_too_much(tmp_path):
    (tmp_path / "a.csv.gz").write_bytes(gzip.compress(b"1,2\n" * 10**6))
    with pytest.raises(MibenchError, match=r"dataset\.max_gb"):
        only(tmp_path, "dataset.max_gb=0.01")


def write_easy(path, n_chans=8, has_motion=True):
    x, onsets, classes = continuous(n_chans, 500, n=2)
    n = x.shape[1]
    motion = np.random.default_rng(0).normal(3000, 40, (3 * has_motion, n))
    ends = [marks(n, onsets, classes + 1).astype(float), 1.6e12 + 2 * np.arange(n)]
    np.savetxt(path, np.vstack([np.round(1000 * x), motion, *ends]).T, "%d", "\t")
    return x, onsets, (classes + 1).astype(str).tolist()


@pytest.mark.parametrize(("name", "has_motion"), [("a.easy", True), ("a.txt", False)])
def test_neuroelectrics_without_its_info(name, has_motion, tmp_path):
    truth = write_easy(tmp_path / name, has_motion=has_motion)
    recording = only(tmp_path, CUES)
    check(recording, *truth)
    assert recording.sfreq == 500


def test_neuroelectrics_with_its_info(tmp_path):
    truth = write_easy(tmp_path / "a.easy", 3)
    montage = "".join(f"\tChannel {at + 1}: {name}\n" for at, name in enumerate(THREE))
    stated = "Number of EEG channels: 3\nEEG sampling rate: 500 Samples/second\nEEG montage: \n"
    (tmp_path / "a.info").write_text(stated + montage)
    recording = only(tmp_path, CUES)
    check(recording, *truth)
    assert recording.ch_names == THREE and len(Files(path=tmp_path).files("a")) == 2


# Files of events


@pytest.mark.parametrize("name", ["a-eve.fif", "a_raw-eve.txt", "a.eve", "cues.npy", "cues.txt"])
def test_mnes_events_count_from_before_a_crop(name, tmp_path):
    raw_of(first_samp=100).save(tmp_path / "a_raw.fif", verbose="error")
    events = np.c_[ONSETS + 100, 0 * ONSETS, CLASSES + 1]
    if name.endswith("npy"):
        np.save(tmp_path / name, events)
    else:
        mne.write_events(tmp_path / name, events, verbose="error")
    named = [f"dataset.event_file={name}"] if name.startswith("cues") else []
    check(only(tmp_path, CUES, *named))


def test_other_events_beside_a_cropped_file_count_from_its_start_with_a_note(tmp_path):
    raw_of(first_samp=128).save(tmp_path / "a_raw.fif", verbose="error")
    write_table(tmp_path / "a_events.csv", [ONSETS / 64, CODES], ["onset", "value"])
    recording = only(tmp_path, CUES)
    check(recording)
    assert any("first 2 s were cropped" in note for note in recording.notes)


def write_neuracle(folder):
    import edfio

    rows = [
        edfio.BdfSignal(x, 64, label=name, physical_dimension="uV")
        for x, name in zip(X, THREE, strict=True)
    ]
    edfio.Bdf(rows).write(folder / "data.bdf")
    cues = [edfio.EdfAnnotation(at / 64, None, c) for at, c in zip(ONSETS, CODES, strict=True)]
    idle = edfio.BdfSignal(np.zeros(N // 64), 1, physical_range=(-1, 1))
    edfio.Bdf([idle], annotations=cues).write(folder / "evt.bdf")


def test_neuracles_events_are_found_and_must_be_whole(tmp_path):
    write_neuracle(tmp_path)
    check(only(tmp_path, CUES))
    (tmp_path / "evt.bdf").write_bytes((tmp_path / "evt.bdf").read_bytes()[:-200])
    with pytest.raises(MibenchError, match=r"evt\.bdf: .* cut short"):
        only(tmp_path, CUES)


@pytest.mark.parametrize("heading", ["counter_start", "sample"])
def test_events_are_placed_by_the_recordings_counter(heading, tmp_path):
    counter = 50_000 + np.arange(N) + 30 * (np.arange(N) > 200)
    write_table(tmp_path / "a_samples.csv", [*X, counter], [*THREE, "Counter"])
    write_table(tmp_path / "a_events.csv", [CODES, counter[ONSETS]], ["label", heading])
    check(only(tmp_path, CUES, "dataset.sfreq=64"))


def test_a_list_of_events_that_is_taken_for_a_recording_says_so(tmp_path):
    write_table(tmp_path / "b.csv", X, THREE)
    write_table(tmp_path / "a.csv", [CODES, ONSETS / 64], ["label", "onset"])
    with pytest.raises(MibenchError, match=r"a\.csv.* b\.csv next to it .*dataset\.event_file"):
        read_study(tmp_path, [CUES, "dataset.sfreq=64"])


RUNS = [continuous(3, 64, n=4 + 2 * seed, seed=seed) for seed in range(3)]


def write_cells(folder, names=("left", "right")):
    cnt = [{"clab": cells(THREE), "fs": 64, "x": x.T} for x, *_ in RUNS]
    mrk = [
        {"time": onsets / 0.064, "y": np.eye(2)[classes].T, "className": cells(own)}
        for (_, onsets, classes), own in zip(
            RUNS, [("left", "right"), names, ("left", "right")], strict=True
        )
    ]
    savemat(folder / "cnt.mat", {"cnt": cells(cnt)})
    savemat(folder / "mrk.mat", {"mrk": cells(mrk)})
    return {"cnt": cells(cnt), "mrk": cells(mrk)}


@pytest.mark.parametrize("numbers", [[], [2], [1, 3]])
@pytest.mark.parametrize("in_one_file", [False, True])
def test_each_run_in_a_cell_gets_its_own_events(numbers, in_one_file, tmp_path):
    variables, path = write_cells(tmp_path), tmp_path
    settings = ["dataset.events=[left,right]"]
    if numbers:
        settings.append(f"dataset.signals=[{','.join(f'cnt.{n}.x' for n in numbers)}]")
    if in_one_file:
        savemat(path := tmp_path / "both.mat", variables)
    (found,) = read_following_advice(path, settings, n_remedies=in_one_file)[0].values()
    for recording, number in zip(found, numbers or [1, 2, 3], strict=True):
        x, onsets, classes = RUNS[number - 1]
        check(recording, x, onsets, np.array(["left", "right"])[classes])


def test_a_code_that_means_another_class_in_another_run_is_not_pooled(tmp_path):
    write_cells(tmp_path, names=("subtraction", "rest"))
    (found,) = read_study(tmp_path, ["dataset.events=[left,right]"]).values()
    assert [len(each.labels) for each in found] == [4, 0, 8]
    with pytest.raises(MibenchError, match=r"events found are .*subtraction"):
        read_study(tmp_path, ["dataset.events={left:0,right:1}"])


def test_one_list_of_events_is_not_spread_over_several_runs(tmp_path):
    write_cells(tmp_path)
    write_table(tmp_path / "log.csv", [ONSETS / 64, CODES], ["onset", "value"])
    given = [CUES, "dataset.event_file=log.csv", "dataset.pattern=cnt"]
    with pytest.raises(MibenchError, match="several runs"):
        read_study(tmp_path, given)
    check(only(tmp_path, *given, "dataset.signals=cnt.1.x"))


def test_a_continuous_array_for_each_class(tmp_path):
    savemat(tmp_path / "a.mat", {"fs": 64, "mi_left": X, "mi_right": -X, "cue": 1.0 * (MARKS > 0)})
    given = ["dataset.signals=[mi_left,mi_right]", "dataset.labels=cue"]
    ((left, right),) = read_study(tmp_path, [*given, "dataset.events=[left,right]"]).values()
    check(left, X, ONSETS, ["left"] * 4)
    check(right, -X, ONSETS, ["right"] * 4)
    assert not left.ordered


# A reader of the user's own


def read_pickle(path):
    return [
        raw_of(x).set_annotations(mne.Annotations(onsets / 64, 0, classes + 1))
        for x, onsets, classes in pickle.loads(path.read_bytes())
    ]


def read_trials(path):
    trials = 1e-6 * np.array(pickle.loads(path.read_bytes()))
    return mne.EpochsArray(trials, mne.create_info(THREE, 64, "eeg"))


def test_the_users_epochs_get_their_labels_from_a_file(tmp_path):
    x, classes = epochs(3, 64, 1)
    (tmp_path / "a.pkl").write_bytes(pickle.dumps(list(x)))
    write_table(tmp_path / "labels.csv", [classes])
    given = ["dataset.pattern={subject}.pkl", "dataset.event_file=labels.csv"]
    recording = only(tmp_path, *given, f"dataset.reader={__name__}.read_trials")
    np.testing.assert_allclose(recording.signals, x, atol=0.01)
    assert recording.labels == classes.astype(str).tolist()


def read_mixed(path):
    return [raw_of(), mne.make_fixed_length_epochs(raw_of(), verbose="error")]


def read_array(path):
    return [X]


def test_a_pickle_is_named_and_then_read_by_the_users_function(tmp_path):
    (tmp_path / "trials.pickle").write_bytes(pickle.dumps(RUNS))
    with pytest.raises(MibenchError, match=r"only trials\.pickle.*dataset\.reader"):
        read_study(tmp_path, [CUES])
    write_table(tmp_path / "labels.csv", [CODES])
    for given in ([], ["dataset.pattern=*.pickle"]):
        with pytest.raises(MibenchError, match=r"trials\.pickle.*dataset\.reader"):
            read_study(tmp_path, [CUES, "dataset.sfreq=64", *given])

    source = Files(
        path=tmp_path, pattern="*.pickle", reader=f"{__name__}.read_pickle", events=[1, 2]
    )
    for recording, (x, onsets, classes) in zip(source.recordings("1"), RUNS, strict=True):
        check(recording, x, onsets, (classes + 1).astype(str))
    # The function might have opened the labels, so a change to them must be noticed.
    assert [file.name for file in source.files("1")] == ["trials.pickle", "labels.csv"]


@pytest.mark.parametrize(
    ("name", "message"),
    [("read_mixed", "runs with the same channels"), ("read_array", "a ndarray")],
)
def test_a_function_that_returns_something_else(name, message, tmp_path):
    (tmp_path / "a.bin").touch()
    with pytest.raises(MibenchError, match=message):
        only(tmp_path / "a.bin", f"dataset.reader={__name__}.{name}")


# Damage


@pytest.mark.parametrize("name", ["a.edf", "a.csv", "a.dat", "a.mat", "a_events.csv"])
def test_a_pointer_of_git_lfs(name, tmp_path):
    if "events" in name:
        write_frame(tmp_path / "a.csv")
    (tmp_path / name).write_text(
        "version https://git-lfs.github.com/spec/v1\noid sha256:0\nsize 9\n"
    )
    with pytest.raises(MibenchError, match="git lfs pull"):
        only(tmp_path, CUES)


def write_mne_events(folder):
    raw_of().save(folder / "a_raw.fif", verbose="error")
    mne.write_events(folder / "a-eve.fif", np.c_[ONSETS, 0 * ONSETS, CLASSES + 1], verbose="error")


def copy_of(name):
    return lambda to: shutil.copytree(
        real(name), to, copy_function=shutil.copyfile, dirs_exist_ok=True
    )


DAMAGED = {
    **{
        name: lambda to, name=name: write_frame(to / name)
        for name in ("a.csv.gz", "a.csv.zip", "a.csv.xz", "a.parquet")
    },
    "a.easy": lambda to: write_easy(to / "a.easy"),
    "evt.bdf": write_neuracle,
    "a-eve.fif": write_mne_events,
    "mrk.mat": write_cells,
    "*.cnt": copy_of("neuroscan"),
    "*.cdt": copy_of("curry8"),
    "*.dpa": copy_of("curry8"),
    "*/signal1.bin": copy_of("egi"),
}


@pytest.mark.parametrize("name", DAMAGED)
def test_a_truncated_or_garbled_file_is_read_or_refused_in_one_error(name, tmp_path):
    DAMAGED[name](tmp_path)
    (path,), rng, n_refused = tmp_path.glob(name), np.random.default_rng(0), 0
    whole = path.read_bytes()
    source = Files(path=tmp_path)
    recording = source.files(*source.subjects())[0] if "signal" not in name else path.parent
    for attempt in range(6):
        data = bytearray(whole[: int(len(whole) ** rng.uniform(0.3, 1))] if attempt % 2 else whole)
        for at in rng.integers(0, min(len(data), 900), 3 * (attempt != 1)):
            data[at] = rng.choice([0, 255, ord("9"), rng.integers(256)])
        path.write_bytes(data)
        try:
            source.read_recording(recording)
        except MibenchError as error:
            n_refused += 1
            assert recording.name in str(error) and "\n" not in str(error)
            assert len(str(error)) < 1500
    assert n_refused
