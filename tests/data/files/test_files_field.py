"""What real amplifiers and labs do: drift, lost samples, bursts, idle triggers and file names."""

import numpy as np
import pytest
from advice import read_following_advice, read_study, remedies_in
from recordings import THREE, continuous, epochs, marks, write_edf, write_table
from recordings_varied import write_xdf

from mibench.data.files import Files
from mibench.data.subject import prepare_subject
from mibench.errors import MibenchError
from mibench.settings import Preprocess

X, ONSETS, CLASSES = continuous(3, 125, n=8)
N, CODES = X.shape[1], (CLASSES + 1).astype(str)
AT, CUES = np.arange(N), "dataset.events=[1,2]"
TIMES, MARKS = AT / 125, marks(N, ONSETS, CLASSES + 1).astype(int)


def only(path, *settings):
    ((recording,),) = read_study(path, [CUES, *settings]).values()
    return recording


def check(recording, kept=AT):
    np.testing.assert_allclose(recording.signals, X[:, kept], atol=0.01)
    assert (recording.sfreq, recording.labels) == (125, CODES.tolist())
    assert kept[recording.onsets].tolist() == ONSETS.tolist()


def xdf(folder, stamps=TIMES, kept=AT, values=X, channels=(), rate=125):
    streams = [("amp", "EEG", rate, 500 + stamps[kept], values.T[kept].astype(float))]
    if len(values) == 3:
        streams.append(("cues", "Markers", 0, 500 + ONSETS / 125, CODES))
    write_xdf(folder / "a.xdf", streams, channels)


def in_bursts(size):
    """60 samples arrive together, and each chunk of `size` is dated back from its arrival."""
    return (np.minimum(AT // 60 * 60 + 59, N - 1) - (size - 1 - AT % size)) / 125


def test_lost_packets_are_no_slower_amplifier(tmp_path):
    kept = AT[~((TIMES > 10) & (TIMES < 30) & (TIMES % 1 > 0.69))]
    xdf(tmp_path, kept=kept)
    recording = only(tmp_path)
    check(recording, kept)
    assert len(recording.bad_spans) == 20


def test_many_small_losses_mark_their_trials(tmp_path):
    kept = AT[~((TIMES > 13) & (TIMES < 15) & (AT % 2 == 0))]
    xdf(tmp_path, kept=kept)
    check(only(tmp_path), kept)
    record = prepare_subject(Files(path=tmp_path, events=[1, 2]), "a", Preprocess(tmax=3))[1]
    assert np.flatnonzero(record["columns"]["marked"]).tolist() == [2]


def test_a_loss_near_the_start_moves_no_cue(tmp_path):
    xdf(tmp_path, kept=(kept := np.r_[:100, 140:N]))
    check(only(tmp_path), kept)


def test_a_loss_throughout_is_asked_about(tmp_path):
    kept = AT[TIMES % 1 < 0.9]
    xdf(tmp_path, kept=kept)
    ((recording,),) = read_following_advice(tmp_path, [CUES], 1)[0].values()
    check(recording, kept)


@pytest.mark.parametrize("size", [1, 5])
def test_bursts_are_no_breaks(size, tmp_path):
    xdf(tmp_path, in_bursts(size) + 0.7 * ((AT // 60) == 30) * (1 - AT % 60 / 60))
    recording = only(tmp_path)
    check(recording)
    assert not recording.bad_spans


def test_a_fragment_may_lose_its_only_trial(tmp_path):
    xdf(tmp_path, kept=AT[~(((TIMES > 11) & (TIMES < 11.8)) | ((TIMES > 14) & (TIMES < 14.8)))])
    source = Files(path=tmp_path, events=[1, 2])
    with pytest.raises(MibenchError, match=r"1 of 1 trials.*bad_trials=drop"):
        prepare_subject(source, "a", Preprocess())
    record = prepare_subject(source, "a", Preprocess(bad_trials="drop"))[1]
    assert record["columns"]["label"] == np.delete(CODES, 2).tolist()
    with pytest.raises(MibenchError, match=r"no usable trial.*preprocess\.tmax"):
        prepare_subject(source, "a", Preprocess(bad_trials="drop", tmax=60))


def test_a_scaling_factor_and_a_trigger_channel_that_idles_at_minus_one(tmp_path):
    eeg = {"type": "EEG", "unit": "microvolts", "scaling_factor": 0.1}
    channels = [eeg | {"label": name} for name in THREE]
    channels.append({"label": "triggerStream", "type": "EEG", "unit": "code"})
    xdf(tmp_path, values=np.vstack([10 * X, np.where(MARKS, MARKS, -1)]), channels=channels)
    check(only(tmp_path))
    np.testing.assert_allclose(only(tmp_path, "dataset.unit=1").signals, 10 * X, atol=0.01)


def test_minus_one_is_a_class_among_blocks(tmp_path):
    write_table(tmp_path / "a.csv", [*X, np.where(AT < 4000, -1, 1)], [*THREE, "label"])
    assert Files(path=tmp_path, sfreq=125).read_recording(tmp_path / "a.csv").labels == ["-1", "1"]


@pytest.mark.parametrize(
    "added", [14000 * TIMES, 3e5 * np.exp(-TIMES / 20), 9000 * np.sin(2 * np.pi * 50.2 * TIMES)]
)
def test_drift_and_mains_do_not_change_the_unit(added, tmp_path):
    np.savez(tmp_path / "a.npz", X=X + added, y=MARKS, fs=125, ch_names=THREE)
    np.testing.assert_allclose(only(tmp_path).signals, X + added, atol=0.1)
    with pytest.raises(MibenchError) as error:
        only(tmp_path, "dataset.unit=nV")
    assert remedies_in(error.value) == ["dataset.unit=uV"]


def test_slow_waves_alone_are_still_microvolts(tmp_path):
    slow = np.array([8 * np.sin(2 * np.pi * hz * TIMES) for hz in (1.0, 1.3, 1.7)])
    np.savez(tmp_path / "a.npz", X=slow, y=MARKS, fs=125, ch_names=THREE)
    np.testing.assert_allclose(only(tmp_path).signals, slow, atol=0.01)


def test_motion_is_not_suggested_in_place_of_eeg_in_another_unit(tmp_path):
    motion = np.random.default_rng(0).normal(0, 40, (2, N))
    write_table(tmp_path / "a.csv", [*(1000 * X), *motion, MARKS])
    given = [CUES, "dataset.sfreq=125", "dataset.labels=6"]
    ((recording,),) = read_following_advice(tmp_path, given, 2)[0].values()
    check(recording)


def test_a_battery_is_not_suggested(tmp_path):
    motion = np.random.default_rng(0).normal(0, 0.01, N)
    write_table(tmp_path / "a.csv", [*X, motion, 0 * AT + 60, MARKS])
    given = [CUES, "dataset.sfreq=125", "dataset.labels=6"]
    ((recording,),) = read_following_advice(tmp_path, given, 1)[0].values()
    check(recording)


@pytest.mark.parametrize("row", [0, 700, N - 1])
@pytest.mark.parametrize(("start", "damaged"), [(0, 9000), (1.7e9, 17), (20, 0)])
def test_a_damaged_time_changes_no_rate(row, start, damaged, tmp_path):
    times = np.where(row == AT, damaged, start + TIMES)
    write_table(tmp_path / "a.csv", [times, *X, MARKS], ["time", *THREE, "marker"])
    recording = only(tmp_path)
    check(recording)
    assert any(f"line {row + 2} " in note for note in recording.notes) and not recording.bad_spans


@pytest.mark.parametrize(
    ("names", "expected"),
    [
        ("sub-001_ses-01_eeg sub-001_ses-02_eeg sub-002_ses-01_eeg", {"001": "01 02", "002": "01"}),
        ("sess01_subj01_MI sess02_subj01_MI sess01_subj02_MI", {"01": "01 02", "02": "01"}),
        ("ann_day1 ann_day2 bo_day1", {"ann": "1 2", "bo": "1"}),
        ("S1_run1 S1_run2 S2_run1", {"S1": "0 0", "S2": "0"}),
        ("subject1_test subject1_train", {"1": "train test"}),
        ("ses-1/sub-a ses-2/sub-a ses-1/sub-b", {"a": "1 2", "b": "1"}),
        ("sub-01 sub-02", {"sub-01": "0", "sub-02": "0"}),
    ],
)
def test_sessions_in_names_are_no_subjects(names, expected, tmp_path):
    x, classes = epochs(3, 64, 1, n=4)
    for name in names.split():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        np.savez(tmp_path / name, X=x, y=classes, fs=64)
    found = read_study(tmp_path, [])
    assert {who: " ".join(each.session for each in found[who]) for who in found} == expected


def test_openvibes_channels_may_be_named_by_numbers(tmp_path):
    header = ["Time:125Hz", "Epoch", "10", "14", "15", "Event Id", "Event Date", "Event Duration"]
    codes = marks(N, ONSETS, CODES, empty="")
    write_table(tmp_path / "a.csv", [TIMES, AT // 32, *X, codes, [""] * N, [""] * N], header)
    recording = only(tmp_path)
    check(recording)
    assert recording.ch_names == ["10", "14", "15"]


def test_the_other_inputs_of_wearable_sensing_are_no_eeg(tmp_path):
    names = [f"EEG {name}-Pz" for name in [*THREE, "CM", "X1"]]
    write_edf(tmp_path / "a.edf", [*X, *X[:2]], names, 125, zip(ONSETS, CODES, strict=True))
    assert only(tmp_path).ch_names == names[:3]
