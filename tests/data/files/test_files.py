"""`dataset=files` against the arrays that the files were written from."""

import io
import subprocess
import sys
import zipfile

import h5py
import mne
import numpy as np
import pytest
import yaml
from scipy.io import loadmat, savemat
from studies import ROOT

from mibench.data.cache import load_trials
from mibench.data.files import Files
from mibench.errors import MibenchError
from mibench.settings import Preprocess

SFREQ, CHANNELS, CLASSES = 100, ["C3", "Cz", "C4"], ["left", "right"]
Y = np.array([0, 1, 1, 0, 1, 0, 0, 1, 0, 1])
NAMES = [CLASSES[label] for label in Y]
ONSETS = 100 + 300 * np.arange(len(Y))
AS_IS = {"band": None, "sfreq": SFREQ, "tmax": 2}
LACKING = {"sfreq": SFREQ, "ch_names": CHANNELS}
BY_NAME = {"events": CLASSES}


def eeg(seed=0):
    """A continuous recording (3, 3100) in microvolts, smooth in time as EEG is."""
    noise = np.random.default_rng(seed).normal(0, 6, (3, 3103))
    return sum(noise[:, lag : lag + 3100] for lag in range(4))


def cut(signals):
    return np.stack([signals[:, onset : onset + 200] for onset in ONSETS])


X = cut(eeg())


def raw_of(signals, names=NAMES, onsets=ONSETS):
    raw = mne.io.RawArray(signals * 1e-6, mne.create_info(CHANNELS, SFREQ, "eeg"), verbose="error")
    return raw.set_annotations(mne.Annotations(onsets / SFREQ, 0, names), verbose="error")


def epochs_of(trials):
    events = np.c_[ONSETS, 0 * Y, Y + 1]
    info = mne.create_info(CHANNELS, SFREQ, "eeg")
    return mne.EpochsArray(trials * 1e-6, info, events, event_id={"left": 1, "right": 2})


def save(path, seed=0, **changed):
    path.parent.mkdir(parents=True, exist_ok=True)
    variables = {"X": cut(eeg(seed)), "y": Y, "sfreq": SFREQ, "ch_names": CHANNELS} | changed
    np.savez(path, **{name: value for name, value in variables.items() if value is not None})
    return path


@pytest.fixture(autouse=True)
def quiet_writers():
    with mne.use_log_level("error"):
        yield


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "mes données").mkdir()
    return tmp_path / "mes données"


@pytest.fixture
def load(folder, tmp_path):
    def load(steps=AS_IS, **settings):
        source = Files.parse({"path": folder, **settings}, "dataset")
        return load_trials(source, Preprocess(**steps), tmp_path / "cache")

    return load


def labels_of(trials):
    return [trials.classes[label] for label in trials.labels]


def noted(trials, text):
    return any(text in note for note in trials.notes)


def write_bdf(folder):
    import edfio

    status = np.full(3100, 1 << 20)
    for onset, label in zip(ONSETS, Y, strict=True):
        status[onset : onset + 5] += label + 1
    full = (-(2**23), 2**23 - 1)
    signals = [
        edfio.BdfSignal(row, SFREQ, label=name, physical_dimension="uV")
        for row, name in zip(eeg(), CHANNELS, strict=True)
    ]
    signals.append(edfio.BdfSignal(1.0 * status, SFREQ, label="Status", physical_range=full))
    edfio.Bdf(signals).write(folder / "a.bdf")


def write_gdf(folder):
    """GDF 1.25, field by field from its specification."""

    def fields(*parts):
        return b"".join(np.array(values, dtype).tobytes() for dtype, values in parts)

    header = b"GDF 1.25" + b"X X".ljust(160) + b"2020010112000000"
    header += fields(("<i8", [1024, 0, 0, 0]), ("S20", ""), ("<i8", 31), ("<u4", [1, 1, 3]))
    header += fields(("S16", CHANNELS), ("S80", [""] * 3), ("S8", ["uV"] * 3))
    header += fields(("<f8", [-300] * 3 + [300] * 3), ("<i8", [-30000] * 3 + [30000] * 3))
    header += fields(("S80", [""] * 3), ("<u4", [SFREQ] * 3 + [3] * 3), ("S32", [""] * 3))
    records = np.round(100 * eeg()).reshape(3, 31, SFREQ).swapaxes(0, 1)
    events = fields(("u1", [1, SFREQ, 0, 0]), ("<u4", [len(Y), *ONSETS + 1]), ("<u2", 769 + Y))
    (folder / "a.gdf").write_bytes(header + fields(("<i2", records)) + events)


def write_brainvision(folder):
    import pybv

    settings = {"fname_base": "a", "folder_out": folder, "events": np.c_[ONSETS, Y + 1]}
    pybv.write_brainvision(data=eeg() * 1e-6, sfreq=SFREQ, ch_names=CHANNELS, **settings)


def write_cropped_fif(folder):
    raw = raw_of(np.c_[eeg(1)[:, :500], eeg()], onsets=ONSETS + 500)
    raw.crop(5).save(folder / "a_raw.fif")


def write_stim_fif(folder):
    stim = np.zeros(3100)
    stim[ONSETS] = Y + 1
    info = mne.create_info([*CHANNELS, "STI 014"], SFREQ, ["eeg"] * 3 + ["stim"])
    mne.io.RawArray(np.vstack([eeg() * 1e-6, stim]), info, first_samp=77).save(folder / "a_raw.fif")


def write_bids(folder, task="imagery", seed=0):
    import mne_bids

    path = mne_bids.BIDSPath(subject="01", session="a", task=task, run=1, root=folder)
    settings = {"allow_preload": True, "format": "BrainVision", "verbose": "error"}
    mne_bids.write_raw_bids(raw_of(eeg(seed)), path, event_id={"left": 1, "right": 2}, **settings)


def write_npy(folder):
    np.save(folder / "X.npy", X.transpose(0, 2, 1) * 1e-6)
    np.save(folder / "y.npy", 2 * Y - 1)


def write_mat73(folder):
    with h5py.File(folder / "a.mat", "w", userblock_size=512) as file:
        for name, value in {"data": X, "label": Y[None] + 1.0, "Fs": [[100.0]]}.items():
            file[name] = value  # MATLAB sees the axes in reverse
            file[name].attrs["MATLAB_class"] = np.bytes_("double")
    with (folder / "a.mat").open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


def write_struct(folder):
    cells = {"labels": np.array(NAMES, object), "channels": np.array(CHANNELS, object)}
    savemat(folder / "a.mat", {"eeg": {"x": X.transpose(1, 2, 0), "srate": SFREQ, **cells}})


def write_markers(folder):
    markers = np.zeros(3100)
    markers[ONSETS] = Y + 1
    rows = np.c_[np.arange(3100) / SFREQ, eeg().T, markers]
    np.savetxt(folder / "a.csv", rows, "%.4f", ",", header="time,C3,Cz,C4,marker")


def write_file_per_trial(folder):
    for number, (trial, name) in enumerate(zip(X, NAMES, strict=True)):
        np.savetxt(folder / f"{name}_{number}.tsv", trial.T, delimiter="\t")


def codes(left, right):
    return {"events": {"left": left, "right": right}}


FORMATS = {
    "edf": (lambda to: raw_of(eeg()).export(to / "A.EDF", fmt="edf"), BY_NAME),
    "bdf": (write_bdf, codes(1, 2)),
    "gdf": (write_gdf, codes(769, 770)),
    "brainvision": (write_brainvision, codes("S1", [2, 3])),
    "eeglab": (lambda to: raw_of(eeg()).export(to / "a.set"), BY_NAME),
    "eeglab epochs": (lambda to: epochs_of(X).export(to / "a.set"), {}),
    "fif cropped": (write_cropped_fif, BY_NAME),
    "fif stim": (write_stim_fif, codes(1, 2)),
    "fif in microvolts": (
        lambda to: raw_of(1e6 * eeg()).save(to / "a.fif"),
        BY_NAME | {"unit": "µV"},
    ),
    "fif epochs": (lambda to: epochs_of(X).save(to / "a-epo.fif.gz"), {}),
    "bids": (write_bids, BY_NAME),
    "npz": (lambda to: save(to / "a.npz", y=NAMES), {}),
    "npz one-hot": (lambda to: save(to / "a.npz", y=np.eye(2)[Y]), codes(0, 1)),
    "npy": (write_npy, LACKING | codes(-1, 1) | {"unit": "V"}),
    "mat": (
        lambda to: savemat(to / "a.mat", {"data": X.T, "label": Y + 1.0}),
        LACKING | codes(1, 2),
    ),
    "mat struct": (write_struct, {}),
    "mat 7.3": (write_mat73, codes(1, 2) | {"ch_names": CHANNELS}),
    "csv markers": (write_markers, codes(1, 2)),
    "csv epochs": (lambda to: epochs_of(X).to_data_frame().to_csv(to / "a.csv"), {}),
    "csv a trial": (write_file_per_trial, LACKING | {"pattern": "{label}_*.tsv"}),
}


@pytest.mark.parametrize("name", FORMATS)
def test_every_format_gives_the_same_trials(name, folder, load, capfd):
    write, settings = FORMATS[name]
    write(folder)
    capfd.readouterr()
    with mne.use_log_level("info"):
        trials = load(**settings)
    np.testing.assert_allclose(trials.signals, X, atol=0.01)
    assert (labels_of(trials), trials.classes, trials.ch_names) == (NAMES, CLASSES, CHANNELS)
    assert trials.is_test.tolist() == [False] * 8 + [True] * 2
    assert capfd.readouterr() == ("", "")


def test_the_config_lists_every_setting_at_its_default():
    config = yaml.safe_load((ROOT / "conf/dataset/files.yaml").read_text())
    defaults = Files(path=".").model_dump(exclude={"data_dir", "path"})
    dataset = defaults | {"_target_": "mibench.data.files.Files", "path": "???"}
    assert config == {"family": "files", "line_freq": 50, "dataset": dataset}


def test_the_import_is_light():
    code = "import sys, mibench.data.files; assert not {'mne', 'pandas', 'scipy'} & {*sys.modules}"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_folders_give_subjects_and_sessions(folder, load):
    for seed, name in enumerate(["S10/day2", "S10/day10", "S2/test", "S2/train"]):
        save(folder / f"{name}.npz", seed)
    (folder / "participants.csv").write_text("id,age\nS2,30\n")
    (folder / "S2/._test.npz").write_text("left by macOS")
    trials = load()
    assert trials.subjects == ["S2", "S10"]
    assert trials.session[::10].tolist() == ["train", "test", "day2", "day10"]
    assert trials.is_test[::10].tolist() == [False, True, False, True]


def test_a_pattern_and_test_sessions(folder, load):
    for seed, name in enumerate(["p0701_r1", "p0701_r2", "P0702_r1", "spare"]):
        save(folder / f"{name}.npz", seed)
    trials = load(pattern="P{subject:2}{session}_r{run}", test_sessions=[1])
    assert trials.subjects == ["07"]
    assert trials.run[::10].tolist() == ["1", "2", "1"]
    assert trials.is_test[::10].tolist() == [True, True, False]
    assert noted(trials, "spare.npz")


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"pattern": "{subject}{session}.npz"}, "width"),
        ({"pattern": "{subject}*.npz"}, "width"),
        ({"pattern": "{patient}.npz"}, "unknown field"),
        ({"pattern": "{subject}.edf"}, "such as a.npz"),
        ({"path": "/no/such/folder"}, "dataset.path"),
        ({"test_sessions": [3]}, "dataset.test_sessions"),
        ({"unit": "furlong"}, "dataset.unit"),
        ({"unit": "V"}, "a.npz.*dataset.unit=uV"),
        ({"max_gb": 1e-5}, "a.npz.*dataset.max_gb"),
        ({"axes": ["time", "channels", "trials"]}, "a.npz.*do not fit"),
        ({"ch_names": ["C4", "Cz", "Pz"]}, "a.npz.*rename C3 to C4"),
        ({"ch_names": ["F3", "F4"]}, "a.npz.*preprocess.channels"),
        ({"labels": "z"}, "a.npz.*no variable z"),
        (codes(0, 2), r"a.npz.*class right.*0 \(5\), 1 \(5\)"),
        (codes([0, 1], 1), "a.npz.*both left and right"),
    ],
)
def test_bad_settings_are_explained(settings, message, folder, load):
    save(folder / "a.npz")
    with pytest.raises(MibenchError, match=message):
        load(**settings)


@pytest.mark.parametrize(
    ("variables", "message"),
    [
        ({"sfreq": None}, "dataset.sfreq"),
        ({"y": None}, "dataset.labels"),
        ({"y": Y[:7]}, "7 labels"),
        ({"y": np.array(NAMES, object)}, "pickled"),
        ({"X": X * 1e-6}, "dataset.unit=V"),
        ({"X": X * 1e-3}, "dataset.unit=mV"),
        ({"X": X * 1e3}, "dataset.unit=nV"),
        ({"X": None, "y": None, "first": X, "second": X, "y_first": Y}, "dataset.signals"),
    ],
)
def test_bad_variables_are_explained(variables, message, folder, load):
    save(folder / "a.npz", **variables)
    with pytest.raises(MibenchError, match=f"a.npz.*{message}"):
        load()


@pytest.mark.parametrize("suffix", ["edf", "gdf", "vhdr", "set", "fif", "npz", "npy", "mat", "csv"])
@pytest.mark.parametrize("content", [b"", bytes(range(256)) * 4], ids=["empty", "garbage"])
def test_a_damaged_file_is_named(suffix, content, folder, load):
    (folder / f"a.{suffix}").write_bytes(content)
    with pytest.raises(MibenchError, match=f"a.{suffix}"):
        load()


def test_an_array_header_that_promises_too_much(folder, load):
    header = io.BytesIO()
    fields = {"descr": "<f8", "fortran_order": False, "shape": (10**6, 64, 10**4)}
    np.lib.format.write_array_header_1_0(header, fields)
    with zipfile.ZipFile(folder / "a.npz", "w") as archive:
        archive.writestr("X.npy", header.getvalue() + bytes(800))
    with pytest.raises(MibenchError, match=r"a\.npz.*promises"):
        load()


def test_an_edf_header_that_promises_too_much(folder, load):
    raw_of(eeg()).export(folder / "a.edf")
    content = (folder / "a.edf").read_bytes()
    (folder / "a.edf").write_bytes(content[:236] + b"99999999" + content[244:])
    with pytest.raises(MibenchError, match=r"a\.edf.*promises"):
        load(**BY_NAME)


def test_events_lost_with_the_end_of_a_file_are_noted(folder, load):
    write_brainvision(folder)
    (folder / "a.eeg").write_bytes((folder / "a.eeg").read_bytes()[: 2450 * 3 * 4])
    trials = load(**codes(1, 2))
    assert len(trials) == 8
    assert noted(trials, "a.vhdr: 2 events lie outside")


def test_events_are_listed_when_unset_and_counted_when_ignored(folder, load):
    raw_of(eeg(), ["rest", "rest", *NAMES[2:]]).save(folder / "a_raw.fif")
    with pytest.raises(MibenchError, match=r"left \(4\), rest \(2\), right \(4\).*dataset.events"):
        load()
    trials = load(events={"R": "RIGHT", "L": "left"})
    assert trials.labels.tolist() == (1 - Y[2:]).tolist()
    assert noted(trials, "ignored: rest (2)")


def test_one_does_not_match_minus_one(folder):
    path = save(folder / "a.npz", y=-np.ones(10))
    assert Files(path=path, events={"right": 1}).read_recording(path).labels == []


def test_a_changed_sidecar_invalidates_the_cache(folder, load):
    write_bids(folder)
    assert labels_of(load(**BY_NAME)) == NAMES
    (events,) = folder.rglob("*_events.tsv")
    text = events.read_text(encoding="utf-8")
    events.write_text(text.replace("left\t1", "right\t2", 1), encoding="utf-8")
    assert labels_of(load(**BY_NAME)) == ["right", *NAMES[1:]]


def test_bids_tasks_are_not_mixed(folder, load):
    write_bids(folder)
    write_bids(folder, "execution", seed=1)
    with pytest.raises(MibenchError, match=r"dataset\.task"):
        load(**BY_NAME)
    np.testing.assert_allclose(load(task="imagery", **BY_NAME).signals, X, atol=0.01)


def test_one_variable_a_class_is_split_within_each(folder, load):
    savemat(folder / "a.mat", {"DynamicSelect": X[:6].T, "StaticSelect": X[6:].T})
    trials = load(sfreq=SFREQ)
    np.testing.assert_allclose(trials.signals, X, atol=1e-4)
    assert labels_of(trials) == ["DynamicSelect"] * 6 + ["StaticSelect"] * 4
    assert np.flatnonzero(trials.is_test).tolist() == [5, 9]
    assert noted(trials, "sorted by class")


def test_ambiguous_axes_need_the_setting(folder, load):
    square = np.random.default_rng(0).normal(0, 10, (10, 10, 200))
    savemat(folder / "a.mat", {"data": square.swapaxes(0, 1), "label": Y})
    with pytest.raises(MibenchError, match=r"dataset.axes=\[channels,trials,time\]"):
        load(sfreq=SFREQ)
    trials = load(sfreq=SFREQ, axes=["channels", "trials", "time"])
    np.testing.assert_allclose(trials.signals, square, atol=1e-4)


def test_a_files_own_names_and_rate_hold(folder, load):
    save(folder / "a.npz")
    trials = load(ch_names=CHANNELS[::-1], sfreq=250)
    np.testing.assert_allclose(trials.signals, X, atol=1e-4)
    assert trials.ch_names == CHANNELS
    assert noted(trials, "dataset.sfreq=250 is not used")


def test_eyes_and_muscles_are_not_taken_for_eeg(folder, load):
    save(folder / "a.npz", ch_names=["EMG left", "Cz", "vEOG"])
    trials = load()
    assert (trials.ch_names, trials.eog) == (["Cz"], ["vEOG"])
    np.testing.assert_allclose(trials.signals, X[:, 1:2], atol=1e-4)


def test_no_training_window_overlaps_a_test_window(folder, load):
    raw_of(eeg(), onsets=80 * np.arange(10)).save(folder / "a_raw.fif")
    trials = load(**BY_NAME)
    assert trials.trial.tolist() == [0, 1, 2, 3, 4, 5, 8, 9]
    assert noted(trials, "overlaps")


def test_no_training_epoch_overlaps_a_test_epoch(folder, load):
    crops = np.stack([eeg()[:, start : start + 200] for start in 80 * np.arange(10)])
    save(folder / "a.npz", X=crops - crops.mean(axis=-1, keepdims=True))
    trials = load()
    assert trials.is_test.tolist() == [False] * 8 + [True] * 2
    assert np.flatnonzero(trials.touches_test).tolist() == [6, 7]


def test_reading_files_without_labels(folder):
    source = Files(path=folder, **LACKING)
    raw_of(eeg()).set_annotations(None).save(folder / "a_raw.fif")
    np.savetxt(folder / "a.txt", eeg().T)
    for name in ("a_raw.fif", "a.txt"):
        recording = source.read_recording(folder / name)
        np.testing.assert_allclose(recording.signals, eeg(), atol=1e-4)
        assert (recording.labels, recording.onsets.tolist()) == ([], [])
    savemat(folder / "a.mat", {"data": X.T})
    recording = Files(path=folder, **LACKING, **BY_NAME).read_recording(folder / "a.mat")
    np.testing.assert_allclose(recording.signals, X, atol=1e-4)
    assert (recording.labels, recording.onsets) == ([""] * 10, None)


def test_reading_a_file_keeps_its_event_names(folder):
    raw_of(eeg()).save(folder / "a_raw.fif")
    recording = Files(path=folder).read_recording(folder / "a_raw.fif")
    assert (recording.labels, recording.onsets.tolist()) == (NAMES, ONSETS.tolist())


def test_real_matlab_epochs(real_data):
    path = real_data / "bci_iv_2b_epochs"
    source = Files(path=path, pattern="B{subject:2}{session}.mat", sfreq=250, ch_names=CHANNELS)
    assert source.subjects() == [f"0{number}" for number in range(1, 10)]
    recordings, stored = list(source.recordings("03")), loadmat(path / "B0304E.mat")
    assert [each.session for each in recordings] == ["01T", "02T", "03T", "04E"]
    assert [each.is_test for each in recordings] == [False, False, False, True]
    np.testing.assert_array_equal(recordings[-1].signals, stored["data"].T)
    assert recordings[-1].labels == [str(label) for label in stored["label"].ravel()]


def test_real_edf_runs(real_data):
    pattern = "**/S{subject}R{run}.edf"
    source = Files(path=real_data / "mne_data", pattern=pattern, **codes("T1", "T2"))
    assert len(source.subjects()) == 16
    recordings = list(source.recordings("002"))
    assert [(each.run, len(each.labels)) for each in recordings] == [
        ("04", 15),
        ("08", 15),
        ("12", 15),
    ]
    assert [each.is_test.sum() for each in recordings] == [0, 0, 9]


@pytest.mark.parametrize(
    ("name", "n_chans", "sfreq", "event", "count"),
    [
        ("eeglab/eeglab_data.set", 32, 128, "square", 80),
        ("brainvision/testbva.vhdr", 30, 200, "Stimulus/S  4", 12),
        ("bdf/test.bdf", 16, 256, "254", 40),
        ("openbci/left_right_rest.csv", 8, 250, "Left", 4),
    ],
)
def test_real_formats(real_data, name, n_chans, sfreq, event, count):
    path = real_data / "formats" / name
    recording = Files(path=path, sfreq=250).read_recording(path)
    assert (len(recording.ch_names), recording.sfreq) == (n_chans, sfreq)
    assert recording.labels.count(event) == count


def test_epochs_know_where_they_lay(folder):
    raw, events = raw_of(eeg()), np.c_[ONSETS, 0 * Y, Y + 1]
    epochs = mne.Epochs(raw, events, tmin=-0.5, tmax=1, baseline=None, preload=True)
    epochs.resample(50).save(folder / "a-epo.fif")
    recording = Files(path=folder, events=[2]).read_recording(folder / "a-epo.fif")
    np.testing.assert_allclose(recording.positions, ONSETS[Y == 1] / SFREQ)
    mne.EpochsArray(X * 1e-6, raw.info).save(folder / "b-epo.fif")
    assert Files(path=folder).read_recording(folder / "b-epo.fif").positions is None
