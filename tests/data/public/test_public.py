"""Each public set, through MOABB's own loader, on stand-in files and on real PhysioNet files."""

import os
import subprocess
import sys

import numpy as np
import pytest
import standins
import yaml
from scipy import signal
from scipy.io import savemat
from studies import ROOT

from mibench.data.cache import load_trials
from mibench.data.public.source import held_out_runs
from mibench.data.source import make_source
from mibench.errors import MibenchError
from mibench.settings import Preprocess

CONF = ROOT / "conf/dataset"
HANDS = ["left_hand", "right_hand"]
FOUR = [*HANDS, "feet", "tongue"]
PUBLISHED = {"band": (8, 30), "sfreq": 100}
# Writer, subject, classes in label order, channels, seconds, training and test trials, EOG.
SETS = {
    "openbmi": (standins.write_openbmi, 1, HANDS[::-1], 20, (0, 4), 16, 16, 0),
    "openbmi_3class": (standins.write_openbmi, 1, [*HANDS[::-1], "rest"], 20, (0, 4), 24, 24, 0),
    "physionet": (standins.write_physionet, 88, HANDS, 20, (0, 4), 8, 4, 0),
    "physionet_fists_feet": (standins.write_physionet, 88, ["hands", "feet"], 20, (0, 4), 8, 4, 0),
    "bci_iv_2a": (standins.write_2a, 1, HANDS, 20, (0, 4), 4, 4, 3),
    "bci_iv_2a_4class": (standins.write_2a, 1, FOUR, 22, (-0.25, 4.25), 8, 8, 3),
    "bci_iv_2b": (standins.write_2b, 9, HANDS, 3, (-0.5, 4), 12, 8, 3),
    "smr_bci": (standins.write_smr, 14, ["right_hand", "feet"], 15, (1, 5), 20, 12, 0),
    "high_gamma": (standins.write_high_gamma, 1, [*HANDS, "feet", "rest"], 44, (-0.5, 4), 4, 4, 1),
    "bci_iii_iva": (standins.write_iva, 2, ["right_hand", "feet"], 49, (0.5, 2.5), 10, 4, 0),
    "ofner2017": (standins.write_ofner, 1, [*standins.ARM, "rest"], 61, (0, 3), 56, 14, 3),
    "p300": (standins.write_p300, 1, ["nontarget", "target"], 16, (0, 0.8), 12, 6, 0),
    "cho2017": (standins.write_cho, 1, HANDS, 20, (0, 3), 16, 4, 0),
    "kaya2018": (standins.write_kaya, 2, HANDS, 16, (0, 2), 20, 10, 0),
    "stieger2021": (standins.write_stieger, 1, HANDS, 16, (0, 3), 18, 3, 0),
}  # fmt: skip


def config(name):
    return yaml.safe_load((CONF / f"{name}.yaml").read_text(encoding="utf-8"))


@pytest.fixture(scope="module")
def data_dir(tmp_path_factory):
    root = tmp_path_factory.mktemp("mne data")
    for write, subject in {(write, subject) for write, subject, *_ in SETS.values()}:
        write(root, [subject])
    return root


@pytest.fixture
def load(tmp_path, data_dir):
    """A set's trials, unfiltered and at the stand-ins' own rate unless `steps` says otherwise."""

    def load(set_name, subjects=None, root=data_dir, steps=(), **dataset):
        conf = config(set_name)
        sfreq = {"bci_iii_iva": 100, "p300": 256}.get(set_name, standins.SFREQ)
        steps = Preprocess(**conf["preprocess"] | {"band": None, "sfreq": sfreq} | dict(steps))
        source = make_source(conf["dataset"] | dataset, root)
        names = [str(subject) for subject in subjects or [SETS[set_name][1]]]
        return load_trials(source, steps, tmp_path / "cache", names)

    return load


def assert_planted(trials):
    """Only the noise may remain. A wrong class, part, channel, unit or sample leaves 5 µV more."""
    times = trials.tmin + np.arange(trials.signals.shape[-1]) / trials.sfreq
    for signals, label, is_test in zip(trials.signals, trials.labels, trials.is_test, strict=True):
        expected = standins.planted(trials.classes[label], is_test, trials.ch_names, times)
        np.testing.assert_allclose((signals - expected).std(axis=1), 1, atol=0.3)


def contents(folder):
    return {path: path.stat().st_mtime_ns for path in folder.rglob("*")}


@pytest.mark.parametrize("name", SETS)
def test_a_set_yields_its_planted_trials_quietly(name, load, data_dir, capfd, caplog, recwarn):
    _, _, classes, n_chans, (tmin, tmax), n_train, n_test, n_eog = SETS[name]
    before = contents(data_dir)
    trials = load(name)
    assert_planted(trials)
    assert trials.classes == classes
    assert set(trials.labels) == set(range(len(classes)))
    assert np.bincount(trials.is_test).tolist() == [n_train, n_test]
    assert (trials.tmin, trials.duration) == pytest.approx((tmin, tmax - tmin), abs=0.005)
    assert (len(trials.ch_names), len(trials.eog)) == (n_chans, n_eog)
    assert not [ch for ch in trials.all_ch_names if ch.lower().startswith(("emg", "sti", "glove"))]
    assert not [note for note in trials.notes if "MOABB lists" in note or "µV" in note]
    assert (capfd.readouterr(), caplog.records, recwarn.list) == (("", ""), [], [])
    assert contents(data_dir) == before


def test_every_public_set_is_tested_and_credited():
    datasets = {file.stem: config(file.stem)["dataset"] for file in CONF.glob("*.yaml")}
    public = {name for name, each in datasets.items() if ".public." in each["_target_"]}
    assert public == {*SETS, "moabb"}
    assert all("doi:" in datasets[name]["citation"] and datasets[name]["licence"] for name in SETS)


def test_present_files_need_no_library_and_reading_leaves_home_alone(data_dir, tmp_path):
    script = f"""
import sys, yaml, pathlib
from mibench.data.source import make_source
for name, subject in { {name: str(facts[1]) for name, facts in SETS.items()} }.items():
    conf = yaml.safe_load(pathlib.Path({str(CONF)!r}, name + ".yaml").read_bytes())
    source = make_source(conf["dataset"], pathlib.Path({str(data_dir)!r}))
    source.fetch([subject]), source.subjects(), source.class_names(), source.files(subject)
assert not {{"mne", "moabb"}} & set(sys.modules)
next(source.recordings(subject))
"""
    home = {"HOME": str(tmp_path), "USERPROFILE": str(tmp_path), "OMP_NUM_THREADS": "1"}
    needed_on_windows = ("SYSTEMROOT", "TEMP", "USERNAME", "KMP_AFFINITY")
    home |= {name: os.environ[name] for name in needed_on_windows if name in os.environ}
    done = subprocess.run([sys.executable, "-c", script], env=home, capture_output=True, text=True)
    assert (done.returncode, done.stdout, done.stderr) == (0, "", "")
    assert not contents(tmp_path)


def test_openbmi_phases_come_in_time_order(load):
    trials = load("openbmi")
    phases = list(dict.fromkeys(zip(trials.session, trials.run, strict=True)))
    assert phases == [("1", "1train"), ("1", "4test"), ("2", "1train"), ("2", "4test")]


def test_openbmi_rest_is_chosen_and_stored_as_published(load):
    from sklearn.model_selection import train_test_split

    trials = load("openbmi_3class")
    assert trials.labels.tolist() == np.repeat([0, 1, 2], 4).tolist() * 4
    right, left, rest = trials.onset[:12].reshape(3, 4)
    halves = [train_test_split(cues, test_size=0.5, random_state=42)[0] for cues in (right, left)]
    assert rest.tolist() == (np.concatenate(halves) + 4).tolist()


def test_physionet_runs_of_both_tasks_come_in_time_order(load):
    classes = [*HANDS, "feet", "rest"]
    trials = load("physionet", runs=[14, 4, 12, 6], test_runs=[12, 14], classes=classes)
    assert_planted(trials)
    assert list(dict.fromkeys(trials.run)) == ["4", "6", "12", "14"]
    assert trials.onset[0] == 0  # a marker on the very first sample


def test_physionet_subjects_at_128_hz_join_the_others(load, tmp_path):
    standins.write_physionet(tmp_path, [87], runs=(4, 8, 12), sfreq=160)
    standins.write_physionet(tmp_path, [88], runs=(4, 8, 12), sfreq=128)
    trials = load("physionet", [87, 88], tmp_path)
    assert trials.signals.shape == (24, 20, 512)
    assert_planted(trials)


def test_iva_without_true_labels_says_how_many_trials_it_has(load, tmp_path):
    standins.write_iva(tmp_path, [2], true_labels=False)
    trials = load("bci_iii_iva", root=tmp_path)
    assert trials.is_test.tolist() == [False] * 8 + [True] * 2
    assert "only the 10 labelled trials" in trials.notes[0]
    assert "true_labels_al.mat" in trials.notes[0]
    np.testing.assert_array_equal(trials.signals, load("bci_iii_iva").signals[:10])


def test_iva_refuses_the_labels_of_another_subject(load, tmp_path):
    standins.write_iva(tmp_path, [2])
    savemat(tmp_path / standins.IVA / "true_labels_al.mat", {"true_y": [1] * 7 + [2] * 7})
    with pytest.raises(MibenchError, match="does not hold the labels"):
        load("bci_iii_iva", root=tmp_path)


def test_a_single_session_is_split_in_time(load, tmp_path):
    standins.write_kaya(tmp_path, [1])
    trials = load("kaya2018", [1], tmp_path, classes=[*HANDS, "rest"])
    assert_planted(trials)
    assert trials.is_test.tolist() == [False] * 12 + [True] * 3
    assert "Kaya2018: the test part is the last fifth of the trials." in trials.notes


@pytest.mark.parametrize("name", ["cho2017", "stieger2021"])
def test_a_window_cannot_cross_into_the_next_stored_trial(name, load):
    with pytest.raises(MibenchError, match="outside its epochs"):
        load(name, steps={"tmax": 6})


def test_stieger_reports_lost_trials_and_sessions(load, tmp_path):
    standins.write_stieger(tmp_path, [1], n_sessions=10)
    trials = load("stieger2021", root=tmp_path, n_trials=11)
    assert set(trials.session[trials.is_test]) == {"10"}
    assert any("fewer than half" in note and "(5 + 5" in note for note in trials.notes)
    assert any("10 sessions, not 7 or 11" in note for note in trials.notes)


def notes(name, data_dir, subject, **settings):
    recordings = make_source(config(name)["dataset"] | settings, data_dir).recordings(str(subject))
    return [note for recording in recordings for note in recording.notes]


def test_stiegers_usual_losses_are_no_fault(data_dir):
    assert not [note for note in notes("stieger2021", data_dir, 1, n_trials=6) if "5 + 5" in note]


@pytest.mark.parametrize(("end", "n_trials"), [(1.5, 3), (3, 3), (3.25, 2), (5, 2)])
def test_stieger_keeps_the_trials_that_last_until_the_end_of_the_span(end, n_trials, load):
    """Feedback starts at 2 s, and one of a session's three trials has just 1 s of it."""
    trials = load("stieger2021", span=[-2, end], steps={"tmax": None})
    assert (trials.is_test.sum(), trials.duration) == (n_trials, end)
    assert_planted(trials)


def test_kayas_closest_cues_leave_its_default_windows_apart(command, tmp_path):
    """Subject 7's real cues come as close as 2.17 s, which is 434 samples."""
    rng = np.random.default_rng(0)
    for name in config("kaya2018")["dataset"]["patterns"][6]:
        marker = np.zeros(434 * 22)
        marker[434 * np.arange(1, 21)] = [1, 2] * 10
        content = {"data": rng.normal(0, 10, (len(marker), 22)), "marker": marker, "sampFreq": 200}
        standins.save(tmp_path / "MNE-kaya2018-data" / name, o=content)
    study = ["model=csp", "dataset=kaya2018", "subjects=[7]", "protocol=kfold", "folds=[0]"]
    study += [f"data_dir={tmp_path}", f"output_dir={tmp_path}/out", "tracking.enabled=false"]
    status, _, errors = command(*study)
    assert status == 0, errors
    assert "windows of 2.5 s overlap" in command(*study, "preprocess.tmax=2.5")[2]


@pytest.mark.parametrize(
    ("name", "sessions"),
    [
        ("kaya2018", {1: [960], 2: [959, 959, 960], 3: [960, 960, 959], 4: [958]}),
        ("kaya2018", {5: [959, 958, 955], 6: [960, 959, 960], 7: [900, 900, 900]}),
        ("physionet", {1: [90], 88: [114], 92: [114], 100: [72], 104: [86]}),
        ("physionet_fists_feet", {1: [90], 88: [114], 92: [114], 100: [72], 104: [90]}),
    ],
)
def test_the_real_numbers_of_cues_give_no_warning(name, sessions):
    """They were counted in the sets' BIDS copies; see docs/background/results.md."""
    source = make_source(config(name)["dataset"])
    for subject, counts in sessions.items():
        assert source._count_fault(str(subject), counts) is None
        assert source._count_fault(str(subject), [counts[0] - 1, *counts[1:]])


def test_the_known_counts_add_up_to_the_published_ones():
    """High-Gamma's paper gives 963.1 ± 150.9 trials a subject; 2b has 6,520 in all."""

    def counts(name):
        dataset = config(name)["dataset"]
        numbers = range(1, dataset["n_subjects"] + 1)
        return [dataset["n_trials_by_subject"].get(str(n), dataset["n_trials"]) for n in numbers]

    high_gamma = counts("high_gamma")
    assert (np.mean(high_gamma), np.std(high_gamma)) == pytest.approx((963.1, 150.9), abs=0.05)
    assert np.sum(counts("bci_iv_2b")) == 6520


def test_known_faults_of_the_sets_are_told(data_dir, tmp_path):
    standins.write_high_gamma(tmp_path, [14])
    assert any("half of the sensors" in note for note in notes("high_gamma", tmp_path, 14))
    assert not any("sensors" in note for note in notes("high_gamma", data_dir, 1))
    assert any("20 to 30 times too large" in note for note in notes("cho2017", data_dir, 1))


def test_counts_are_reported_only_where_they_differ(data_dir):
    assert notes("bci_iv_2a", data_dir, 1, n_trials=8) == []
    assert notes("bci_iv_2a", data_dir, 1, n_trials_by_subject={1: [8, 8]}) == []
    assert notes("bci_iv_2a", data_dir, 1, n_subjects=8, n_trials_by_subject={2: 8}) == [
        "MOABB lists 9 subjects of BNCI2014_001, not 8.",
        "BNCI2014_001 subject 1 has 8 + 8 trials of all classes, where 288 + 288 are expected.",
    ]


def test_an_absent_class_is_reported(load):
    trials = load("physionet", classes=[*HANDS, "feet"])
    assert "PhysionetMI subject 88 has no trial of feet." in trials.notes


def test_an_implausible_unit_is_reported(load):
    assert any("order of 1e-06 µV" in note for note in load("bci_iv_2a", scale=1e-6).notes)


def test_any_moabb_class_loads_by_name(load):
    trials = load("moabb", [1], name="BNCI2014_001")
    assert_planted(trials)
    assert trials.classes == FOUR
    assert trials.signals.shape == (16, 22, 4 * standins.SFREQ)
    assert any("2 s after the file's marker" in note for note in trials.notes)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"name": "BNCI2014_01"}, "Did you mean BNCI2014_0"),
        ({"arguments": {"colour": 1}}, "colour.*Check dataset.name and dataset.arguments"),
        ({"classes": ["left", "feet"]}, "no class left. Choose dataset.classes from left_hand"),
        ({"classes": ["feet", "feet"]}, "names a class twice"),
        ({"test_sessions": ["E"]}, "test_sessions: E does not exist. Choose from 0train, 1test"),
        ({"ch_names": ["C3"]}, "has 1 names"),
        ({"span": [-20, 1]}, "reaches outside"),
    ],
)
def test_bad_settings_are_refused(settings, message, load):
    with pytest.raises(MibenchError, match=message):
        load("moabb", [1], **{"name": "BNCI2014_001"} | settings)


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ("0:0train 0:1test 1:0train 1:1test", "0:1test 1:1test"),
        ("0:0 1:0 1:1", "1:0 1:1"),
        ("0:0 0:1 0:2", "0:2"),
        ("0:0", ""),
    ],
)
def test_the_default_test_part(keys, expected):
    keys, expected = ([tuple(key.split(":")) for key in text.split()] for text in (keys, expected))
    assert held_out_runs(keys, None, None)[0] == expected


def test_real_physionet_decodes_as_the_reference_does(load, real_data):
    from pyriemann.spatialfilters import CSP
    from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
    from sklearn.model_selection import LeaveOneGroupOut, cross_val_score
    from sklearn.pipeline import make_pipeline

    trials = load("physionet", range(1, 17), real_data / "mne_data", PUBLISHED)
    assert np.bincount(trials.labels).tolist() == [364, 356]
    assert (trials.is_test.sum(), trials.notes) == (240, [])
    covariances = np.matmul(trials.signals, trials.signals.swapaxes(1, 2), dtype=float)
    # With each trial's covariance at unit trace, no subject's gain decides the patterns.
    covariances /= np.einsum("ncc->n", covariances)[:, None, None]
    decoder = make_pipeline(CSP(6), LinearDiscriminantAnalysis())
    scores = cross_val_score(
        decoder, covariances, trials.labels, groups=trials.subject, cv=LeaveOneGroupOut()
    )
    assert scores.mean() == pytest.approx(0.603, abs=0.02)


@pytest.mark.parametrize(("name", "run"), [("physionet", 12), ("physionet_fists_feet", 14)])
def test_real_physionet_trials_match_mne_and_scipy(name, run, load, real_data):
    import mne

    trials = load(name, [1], real_data / "mne_data", PUBLISHED)
    raw = mne.io.read_raw_edf(next(real_data.rglob(f"S001R{run}.edf")))
    mne.datasets.eegbci.standardize(raw)
    events, _ = mne.events_from_annotations(raw, {"T1": 0, "T2": 1})
    epochs = mne.Epochs(raw, events, tmin=0, tmax=639 / 160, baseline=None, picks=trials.ch_names)
    resampled = signal.resample(epochs.get_data(units="uV"), 400, axis=-1)
    expected = signal.filtfilt(*signal.butter(5, (8, 30), "bandpass", fs=100), resampled)
    np.testing.assert_allclose(trials.signals[trials.is_test], expected, atol=1e-3)
    assert trials.labels[trials.is_test].tolist() == events[:, 2].tolist()
