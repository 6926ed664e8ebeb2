"""Shared raw samples are found in every layout, from files of noise through the command."""

import json

import mne
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal
from scipy.io import savemat
from studies import only_run

import mibench
from mibench.data.epoching import cut_trials
from mibench.data.identity import find_landmarks, sharing_landmarks
from mibench.data.source import Recording
from mibench.settings import Preprocess

pytestmark = pytest.mark.filterwarnings("ignore:.*:UserWarning")

CHANNELS, SFREQ = ["F3", "F4", "C3", "Cz", "C4", "P3", "Pz", "P4"], 100
INFO = mne.create_info(CHANNELS, SFREQ, "eeg")
CLASSES = ["left", "right", "rest"]


def noise(seed, step, n_classes=2):
    """Microvolts, and cues `step` seconds apart for 2 s trials, three of a class in a row."""
    rng, onsets = np.random.default_rng(seed), 100 + np.arange(60) * round(step * SFREQ)
    labels = rng.permutation(np.arange(20) % n_classes).repeat(3)
    return rng.normal(0, 10, (len(CHANNELS), onsets[-1] + 300)), onsets, labels


def crops(signals, onsets):
    return np.stack([signals[:, onset : onset + 200] for onset in onsets])


def as_raw(signals, onsets, labels):
    raw = mne.io.RawArray(signals * 1e-6, INFO, verbose="error")
    return raw.set_annotations(mne.Annotations(onsets / SFREQ, 0, np.array(CLASSES)[labels]))


def write_raw(stem, *data):
    as_raw(*data).save(f"{stem}_raw.fif", verbose="error")


def write_epochs(stem, *data, change=lambda epochs: epochs):
    options = {"tmin": 0, "tmax": 1.99, "baseline": (None, None), "preload": True}
    epochs = mne.Epochs(as_raw(*data), **options, verbose="error")
    change(epochs).save(f"{stem}-epo.fif", verbose="error")


def write_filtered_epochs(stem, *data):
    """Each crop is filtered alone, so only the file's positions tell."""
    write_epochs(stem, *data, change=lambda epochs: epochs.filter(5, 40, method="iir", verbose=0))


def write_epochs_of_arrays(stem, signals, onsets, labels):
    """MNE makes up their positions: one sample apart."""
    events = np.column_stack([np.arange(60), np.zeros(60, int), labels + 1])
    ids = {CLASSES[label]: label + 1 for label in np.unique(labels)}
    epochs = mne.EpochsArray(crops(signals, onsets) * 1e-6, INFO, events, event_id=ids, verbose=0)
    epochs.save(f"{stem}-epo.fif", verbose="error")


def arrays(signals, onsets, labels):
    order = np.random.default_rng(0).permutation(60)
    trials = crops(signals, onsets)[order]
    return {"X": trials, "y": np.array(CLASSES)[labels[order]], "sfreq": SFREQ}


def write_npz(stem, *data):
    np.savez(f"{stem}.npz", **arrays(*data), ch_names=CHANNELS)


def write_scaled_mat(stem, *data):
    content = arrays(*data)
    trials = content["X"] - content["X"].mean(axis=-1, keepdims=True)
    content["X"] = (10 * trials / trials.std(axis=-1, keepdims=True)).astype(np.float32)
    content["y"] = content["y"].astype(object)
    savemat(f"{stem}.mat", content | {"ch_names": np.array(CHANNELS, dtype=object)})


def write_csv(stem, signals, onsets, labels):
    table = pd.DataFrame(signals.T, columns=CHANNELS).round(3)
    table.insert(0, "time", np.arange(len(table)) / SFREQ)
    table.loc[onsets, "marker"] = np.array(CLASSES)[labels]
    table.to_csv(f"{stem}.csv", index=False)


LAYOUTS = [write_raw, write_epochs, write_epochs_of_arrays, write_npz, write_scaled_mat, write_csv]
EVENTS = "dataset.events={left:left,right:right}"


def study(folder, write, step, subjects=("1",), n_classes=2):
    for number, subject in enumerate(subjects):
        (folder / "data" / subject).mkdir(parents=True)
        for session in (1, 2):
            data = noise([number, session], step, n_classes)
            write(folder / "data" / subject / f"day{session}", *data)
    where = [f"dataset.path={folder / 'data'}", f"output_dir={folder / 'out'}"]
    return ["dataset=files", *where, EVENTS, "preprocess.tmax=2", "tracking.enabled=false"]


@pytest.mark.parametrize("write", [*LAYOUTS, write_filtered_epochs])
def test_overlapping_crops_are_refused_and_once_purged_score_at_chance(tmp_path, write):
    overrides = [*study(tmp_path, write, step=0.5), "model=tangent_space", "protocol=kfold"]
    with pytest.raises(mibench.MibenchError, match=r"share samples .*protocol\.purge=true"):
        mibench.run(*overrides)
    if write is write_npz:
        assert mibench.run(*overrides, "protocol.purge=true")["accuracy"].mean() < 0.65


@pytest.mark.parametrize("write", LAYOUTS)
def test_trials_that_only_touch_are_accepted_and_score_at_chance(tmp_path, write):
    scores = mibench.run(
        *study(tmp_path, write, step=2),
        "model=tangent_space",
        "protocol=kfold",
        "protocol.n_folds=3",
    )
    assert scores["n_test"].sum() == 120 and 0.32 < scores["accuracy"].mean() < 0.68


def test_purging_leaves_out_exactly_the_crops_that_touch_a_test_crop(tmp_path):
    def write_alternating(stem, signals, onsets, _):
        write_epochs_of_arrays(stem, signals, onsets, np.arange(60) % 2)

    overrides = study(tmp_path, write_alternating, step=0.5)
    sizes = ["protocol.train_size=30", "protocol.test_size=10", "protocol.validation_size=30"]
    mibench.run(*overrides, "model=csp", "protocol=holdout", *sizes, "protocol.purge=true")
    split = json.loads((only_run(tmp_path / "out") / "folds/1_0/split.json").read_text("utf-8"))
    assert split == {"train": {"1": "0-26"}, "validation": {"1": "43-69"}, "test": {"1": "30-39"}}


def test_one_recording_under_two_subjects_is_refused(tmp_path):
    overrides = study(tmp_path, write_npz, step=2, subjects="123")
    signals, onsets, labels = noise([0, 1], 2)
    write_npz(tmp_path / "data/3/day1", signals, onsets + 50, labels)
    with pytest.raises(mibench.MibenchError, match="with trials of subject 3"):
        mibench.run(*overrides, "model=csp", "protocol=loso")


@pytest.mark.parametrize("write", [write_raw, write_epochs, write_npz])
def test_pretraining_on_the_targets_files_is_refused_whatever_their_labels(tmp_path, write):
    overrides = study(tmp_path, write, step=2, subjects="123", n_classes=3)
    events = "events:{left:left,right:right,rest:rest}"
    pretrain = f"protocol.pretrain=[{{path:'{tmp_path / 'data'}',{events}}}]"
    method = ["model=eegnet", "protocol=transfer", "preprocess.align=euclidean"]
    with pytest.raises(mibench.MibenchError, match="holds the target dataset's subjects"):
        mibench.run(*overrides, *method, pretrain, "trainer.max_epochs=1", "finetune.max_epochs=1")


def test_pretraining_on_other_crops_of_the_targets_recordings_is_refused(tmp_path):
    overrides = study(tmp_path, write_raw, step=2, subjects="123")
    (tmp_path / "other/9").mkdir(parents=True)
    signals, onsets, labels = noise([2, 1], 2)
    write_npz(tmp_path / "other/9/day1", signals, onsets + 70, labels)
    pretrain = f"protocol.pretrain=[{{path:'{tmp_path / 'other'}'}}]"
    with pytest.raises(mibench.MibenchError, match="holds the target dataset's subjects"):
        mibench.run(*overrides, "model=eegnet", "protocol=transfer", pretrain)


def test_weights_are_refused_on_trials_that_they_saw_even_at_second_hand(tmp_path):
    overrides = [*study(tmp_path, write_npz, 2, subjects="123"), "model=eegnet", "folds=[0]"]
    overrides.append("trainer.max_epochs=1")
    first = mibench.run(*overrides, "test_subjects=[1]")["folder"][0]
    # Its own test session was not seen; under loso, the person was.
    again = mibench.run(*overrides, "test_subjects=[1]", f"model.weights={first}")
    second = mibench.run(*overrides, "test_subjects=[2]", f"model.weights={first}")["folder"][0]
    assert "unknown" not in again["marks"][0]
    for weights in (first, second):
        with pytest.raises(mibench.MibenchError, match="on which subject 1 is tested"):
            mibench.run(*overrides, "protocol=loso", f"model.weights={weights}")
    mibench.run(*overrides, "protocol=loso", f"model.weights={second}", "test_subjects=[3]")


def test_runs_on_the_same_test_trials_are_paired_whatever_else_their_subject_holds(tmp_path):
    from mibench.report.results import gather
    from mibench.runs.store import stored_runs

    overrides = [*study(tmp_path, write_raw, 2), "folds=[0]"]
    mibench.run(*overrides, "model=csp")
    write_raw(tmp_path / "data/1/day0", *noise(9, 2))
    mibench.run(*overrides, "model=tangent_space")
    write_raw(tmp_path / "data/1/day3", *noise(10, 2))
    mibench.run(*overrides, "model=fbcsp", "model.classifier=lda")
    tested = {each.name("model"): each.tested for each in gather(stored_runs(tmp_path / "out"))}
    assert tested["csp"] == tested["tangent_space"] != tested["fbcsp"]


@given(st.integers(0, 999), st.integers(1, 6), st.sampled_from([100, 160, 250, 1000]))
def test_landmarks_find_every_overlap_of_a_third_of_a_second_and_no_other(seed, n_chans, sfreq):
    rng = np.random.default_rng(seed)
    signals = signal.sosfilt(
        signal.butter(4, 30, fs=sfreq, output="sos"), rng.normal(0, 10, (n_chans, 21 * sfreq))
    )
    starts = rng.integers(sfreq, 20 * sfreq, 30)
    windows = np.stack([signals[:, start : start + sfreq] for start in starts])
    windows = windows * rng.uniform(0.5, 2, (30, n_chans, 1)) + rng.normal(0, 50, (30, n_chans, 1))
    found = {*map(tuple, sharing_landmarks(find_landmarks(windows, sfreq), 30).tolist())}
    shared = np.triu(1 - np.abs(starts[:, None] - starts) / sfreq, k=1)
    least = 0.3 if n_chans > 2 else 0.45
    assert {*zip(*np.nonzero(shared > least), strict=True)} <= found
    assert found <= {*zip(*np.nonzero(shared > 0), strict=True)}


@pytest.mark.parametrize("kind", ["mains", "dropouts", "decays", "coarse", "evoked"])
def test_trials_that_merely_look_alike_share_no_landmark(kind):
    rng, times = np.random.default_rng(0), np.arange(500) / 250
    windows = rng.normal(0, 5, (300, 3, 500))
    if kind == "mains":
        windows += 1000 * np.sin(2 * np.pi * 60 * times)
    elif kind == "dropouts":
        windows[..., 100:200], windows[..., 300:400] = -187500, np.linspace(0, 50, 100)
    elif kind == "decays":
        windows[..., 100:300] = rng.uniform(50, 500, (300, 3, 1)) * np.exp(-5 * times[:200])
    elif kind == "coarse":
        windows = np.round(windows / 3)
    else:
        windows += 50 * np.sin(2 * np.pi * 10 * times)
    assert not len(sharing_landmarks(find_landmarks(windows, 250), 300))


def test_no_two_real_trials_share_a_landmark(real_data):
    from scipy.io import loadmat

    files = sorted((real_data / "bci_iv_2b_epochs").glob("*.mat"))[:12]
    windows = np.concatenate([loadmat(file)["data"].T for file in files])
    landmarks = find_landmarks(windows, 250)
    assert len(np.unique(landmarks[:, 1])) == len(windows)
    assert not len(sharing_landmarks(landmarks, len(windows)))


WMB_FILTER = {"sfreq": 250, "band": (0.5, 100), "order": 3, "causal": True, "tmax": 4}


def continuous(signals, onsets, sfreq=250):
    names = {"ch_names": ["C3", "C4"], "labels": ["left"] * len(onsets)}
    recording = Recording(name="", signals=signals, sfreq=sfreq, onsets=np.array(onsets), **names)
    return cut_trials(recording, ["C3", "C4"], Preprocess(**WMB_FILTER, continuous=True)).signals


def test_a_causal_filter_with_its_lead_in_is_that_of_the_whole_recording():
    signals = np.random.default_rng(0).normal(0, 1, (2, 9000)).cumsum(axis=1)
    whole = signal.sosfilt(signal.butter(3, (0.5, 100), "bandpass", fs=250, output="sos"), signals)
    expected = np.stack([whole[:, onset : onset + 1000] for onset in (3000, 5000, 7000)])
    error = continuous(signals, [3000, 5000, 7000]) - expected
    assert error[..., :250].std() < 0.005 * expected.std()


@pytest.mark.parametrize("sfreq", [250, 160])
def test_no_trials_samples_reach_another_through_the_filter(sfreq):
    signals, onsets = np.random.default_rng(0).normal(0, 10, (2, 20 * sfreq)), [sfreq, 6 * sfreq]
    before = continuous(signals, onsets, sfreq)
    signals[:, sfreq : 5 * sfreq] *= 100
    np.testing.assert_array_equal(continuous(signals, onsets, sfreq)[1], before[1])
    signals[:, 5 * sfreq : 6 * sfreq] *= 100
    assert not np.allclose(continuous(signals, onsets, sfreq)[1], before[1])


@pytest.mark.parametrize(("step", "warns"), [(0.5, True), (2, False)])
@pytest.mark.parametrize("change", ["filter", "resample", "noise"])
def test_crops_that_were_changed_after_cutting_get_a_warning(
    command, tmp_path, change, step, warns
):
    def write(stem, *data):
        content = arrays(*data)
        if change == "filter":
            band = signal.butter(4, (2, 40), "bandpass", fs=SFREQ, output="sos")
            content["X"] = signal.sosfiltfilt(band, content["X"])
        elif change == "resample":
            content |= {"X": signal.resample(content["X"], 256, axis=-1), "sfreq": 128}
        else:
            content["X"] += np.random.default_rng(0).normal(0, 0.1, content["X"].shape)
        np.savez(f"{stem}.npz", **content, ch_names=CHANNELS)

    out = command("model=csp", "folds=[0]", *study(tmp_path, write, step))[1]
    assert ("almost copies of others" in out) == warns


def test_no_real_trial_looks_like_a_copy(real_data):
    from scipy.io import loadmat

    from mibench.data.identity import find_lookalikes

    for subject in range(1, 10):
        files = sorted((real_data / "bci_iv_2b_epochs").glob(f"B0{subject}*.mat"))
        trials = np.concatenate([loadmat(file)["data"].T for file in files])
        pairs = find_lookalikes(signal.resample(trials, 400, axis=-1), 100)
        assert len({probe for probe, _ in pairs}) < 3
