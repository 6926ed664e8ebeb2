"""Small files in the public sets' own formats, with a planted class signal.

From each cue, a trial holds four seconds of a cosine whose frequency and channels give its class
away, and whose amplitude says whether it belongs to the test part. The rest is 1 µV of noise.
Each writer takes a data_dir and subject numbers.
"""

import io
import struct
import zipfile

import edfio
import numpy as np
from scipy.io import savemat

SFREQ = 128
AMPLITUDE = {False: 20.0, True: 30.0}  # µV, by whether the trial is in the test part
ARM = ["elbow_flexion", "elbow_extension", "supination", "pronation", "hand_close", "hand_open"]
ARM = [f"right_{movement}" for movement in ARM]
FREQUENCY = {"left_hand": 12, "right_hand": 20, "feet": 16, "tongue": 24, "hands": 10}
FREQUENCY |= {"nontarget": 9, "target": 5} | {name: 11 + 2 * n for n, name in enumerate(ARM)}
SITES = {"left_hand": ["C4"], "right_hand": ["C3"]}  # the other classes are on both

GIGADB = "gigadb-datasets/live/pub/10.5524/100001_101000"
BNCI = "MNE-bnci-data/~bci/database"
IVA = "MNE-bnci-data/competition/download/competition_iii/berlin/100Hz"


def names(text):
    return text.split()


STRIP = names("FC5 FC3 FC1 FC2 FC4 FC6 C5 C3 C1 Cz C2 C4 C6 CP5 CP3 CP1 CPz CP2 CP4 CP6")
CAP = STRIP + names("F7 F3 Fz F4 F8 T7 T8 P7 P3 Pz P4 P8 O1 O2")


def planted(label, is_test, ch_names, times):
    """A trial without its noise: (n_chans, n_times) microvolts at `times` seconds from the cue."""
    if label == "rest":
        return np.zeros((len(ch_names), len(times)))
    wave = np.cos(2 * np.pi * FREQUENCY[label] * times) * ((times >= 0) & (times < 4))
    return AMPLITUDE[is_test] * np.outer(np.isin(ch_names, SITES.get(label, ["C3", "C4"])), wave)


def run(rng, labels, is_test, ch_names, sfreq=SFREQ, period=9):
    """Signals (n_chans, n_samples) with a cue 4 s into each period, and the cues' samples."""
    cues = (4 + period * np.arange(len(labels))) * sfreq
    signals = rng.standard_normal((len(ch_names), (len(labels) * period + 4) * sfreq))
    times = np.arange(4 * sfreq) / sfreq
    for cue, label, test in zip(cues, labels, np.broadcast_to(is_test, len(cues)), strict=True):
        signals[:, cue : cue + len(times)] += planted(label, bool(test), ch_names, times)
    return signals, cues


def shuffled(rng, classes, n_trials):
    return [classes[index % len(classes)] for index in rng.permutation(n_trials)]


def codes(labels, classes):
    return np.array([classes.index(label) + 1 for label in labels])


def cell(items):
    array = np.empty(len(items), dtype=object)
    for index, item in enumerate(items):
        array[index] = item
    return array


def save(path, **variables):
    path.parent.mkdir(parents=True, exist_ok=True)
    savemat(path, variables)


def save_edf(path, signals, ch_names, sfreq, cues, texts):
    channels = [
        edfio.EdfSignal(row, sfreq, label=name, physical_dimension="uV", physical_range=(-99, 99))
        for row, name in zip(signals, ch_names, strict=True)
    ]
    marks = [edfio.EdfAnnotation(c / sfreq, 4, text) for c, text in zip(cues, texts, strict=True)]
    path.parent.mkdir(parents=True, exist_ok=True)
    edfio.Edf(channels, annotations=marks).write(path)


def save_gdf(path, signals, ch_names, sfreq, cues, types):
    """GDF 1.25 with one-second records and no unit."""
    n_chans = len(ch_names)
    records = signals.reshape(n_chans, -1, sfreq).swapaxes(0, 1)
    header = b"GDF 1.25".ljust(184) + struct.pack("<q", 256 * (1 + n_chans)) + bytes(44)
    header += struct.pack("<qIII", len(records), 1, 1, n_chans)
    header += b"".join(name.encode().ljust(16) for name in ch_names) + b" " * 88 * n_chans
    header += np.repeat([-99, 99], n_chans).astype("<f8").tobytes()
    header += np.repeat([-9900, 9900], n_chans).astype("<i8").tobytes() + b" " * 80 * n_chans
    header += np.repeat([sfreq, 3], n_chans).astype("<i4").tobytes() + bytes(32 * n_chans)
    events = b"\1" + sfreq.to_bytes(3, "little") + struct.pack("<I", len(cues))
    events += (cues + 1).astype("<u4").tobytes() + types.astype("<u2").tobytes()
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(header + np.round(100 * records).astype("<i2").tobytes() + events)


def write_openbmi(root, subjects, n_trials=8, sfreq=SFREQ, ch_names=CAP, dtype=np.float32):
    """Two days of two phases, each of `n_trials` trials. The online phases are the test part."""
    classes = ["right_hand", "left_hand"]
    for subject in map(int, subjects):
        rng = np.random.default_rng(subject)
        for day in (1, 2):
            phases = {}
            for phase in ("train", "test"):
                labels = shuffled(rng, classes, n_trials)
                signals, cues = run(rng, labels, phase == "test", ch_names, sfreq)
                phases[f"EEG_MI_{phase}"] = {
                    "x": signals.T.astype(dtype),
                    "t": cues,
                    "y_dec": codes(labels, classes),
                    "fs": sfreq,
                    "chan": cell(ch_names),
                    "EMG": np.ones((signals.shape[1], 2), np.float32),
                    "EMG_index": cell(["EMG1", "EMG2"]),
                    "class": np.array([["1", "right"], ["2", "left"]], dtype=object),
                }
            folder = root / f"MNE-lee2019-mi-data/{GIGADB}/100542/session{day}/s{subject}"
            save(folder / f"sess{day:02d}_subj{subject:02d}_EEG_MI.mat", **phases)


def write_physionet(root, subjects, runs=(4, 6, 8, 10, 12, 14), sfreq=SFREQ):
    ch_names = CAP + names("AFz Fpz FCz Fp1 Fp2 Oz POz Iz")
    padded = [name.capitalize().ljust(4, ".") for name in ch_names]
    for subject in subjects:
        for number in runs:
            rng = np.random.default_rng([subject, number])
            classes = ["hands", "feet"] if number in (6, 10, 14) else ["left_hand", "right_hand"]
            labels = shuffled(rng, classes, 4)
            signals, cues = run(rng, labels, number >= 12, ch_names, sfreq)
            texts = ["T0"] * 4 + [f"T{code}" for code in codes(labels, classes)]
            name = (
                f"MNE-eegbci-data/files/eegmmidb/1.0.0/S{subject:03d}/S{subject:03d}R{number:02d}"
            )
            save_edf(
                root / f"{name}.edf", signals, padded, sfreq, [*cues - 4 * sfreq, *cues], texts
            )


def write_graz(root, subjects, stem, ch_names, classes, cue, n_runs):
    """The T and E files of a Graz set, whose markers come `cue` seconds before the cue."""
    for subject in subjects:
        rng = np.random.default_rng(subject)
        for part, count in zip("TE", n_runs, strict=True):
            runs = []
            for _ in range(count):
                labels = shuffled(rng, classes, 4)
                signals, cues = run(rng, labels, part == "E", ch_names)
                runs.append(
                    {"X": signals.T, "trial": cues - cue * SFREQ + 1, "y": codes(labels, classes)}
                    | {"fs": SFREQ, "classes": cell(classes), "artifacts": np.zeros(4)}
                    | {"age": 25, "gender": "f"}
                )
            save(root / f"{BNCI}/{stem}{subject:02d}{part}.mat", data=cell(runs))


def write_2a(root, subjects):
    ch_names = names("Fz FC3 FC1 FCz FC2 FC4 C5 C3 C1 Cz C2 C4 C6 CP3 CP1 CPz CP2 CP4 P1 Pz P2 POz")
    classes = ["left_hand", "right_hand", "feet", "tongue"]
    write_graz(root, subjects, "001-2014/A", ch_names + ["EOG"] * 3, classes, 2, (2, 2))


def write_2b(root, subjects):
    ch_names = names("C3 Cz C4 EOG EOG EOG")
    write_graz(root, subjects, "004-2014/B", ch_names, ["left_hand", "right_hand"], 3, (3, 2))


def write_smr(root, subjects):
    ch_names = names("- - - - C3 - - Cz - - C4 - - - -")
    write_graz(root, subjects, "002-2014/S", ch_names, ["right_hand", "feet"], 3, (5, 3))


def write_p300(root, subjects):
    ch_names = names("Fz Cz Pz Oz P3 P4 PO7 PO8 F3 F4 FCz C3 C4 CP3 CPz CP4")
    for subject in subjects:
        rng, sessions = np.random.default_rng(subject), []
        for session in range(3):
            labels = shuffled(rng, ["nontarget"] * 5 + ["target"], 6)
            signals, cues = run(rng, labels, session == 2, ch_names, 256, period=4)
            kind, flash = np.zeros((2, signals.shape[1]))
            lit = cues[:, None] + np.arange(32)
            kind[lit], flash[lit] = codes(labels, ["nontarget", "target"])[:, None], 1
            sessions.append(
                {"X": 10 * signals.T, "y": kind, "y_stim": flash, "channels": cell(ch_names)}
                | {"classes": cell(["NonTarget", "Target"]), "classes_stim": cell(["Row1", "Col1"])}
            )
        save(root / f"{BNCI}/009-2014/A{subject:02d}S.mat", data=cell(sessions))


def write_high_gamma(root, subjects):
    rows = [f"{row}{column}h" for row in ("FFC", "FCC", "CCP", "CPP") for column in range(1, 7)]
    ch_names = [*STRIP, "FCz", *rows, "EOGh", "EMG_RH"]
    typed = [f"EEG {name}" for name in ch_names[:-2]] + ["EOG EOGh", "EMG EMG_RH"]
    folder = root / "MNE-schirrmeister2017-data/robintibor/high-gamma-dataset/raw/master/data"
    for subject in subjects:
        rng = np.random.default_rng(subject)
        for part in ("train", "test"):
            labels = shuffled(rng, ["right_hand", "left_hand", "rest", "feet"], 4)
            signals, cues = run(rng, labels, part == "test", ch_names)
            save_edf(folder / part / f"{subject}.edf", signals, typed, SFREQ, cues, labels)


def write_iva(root, subjects, true_labels=True):
    """Fourteen trials, of which the archive labels ten."""
    ch_names = ["-"] * 118
    ch_names[51], ch_names[55] = "C3", "C4"
    for subject in subjects:
        rng, code = np.random.default_rng(subject), ["aa", "al", "av", "aw", "ay"][subject - 1]
        labels, is_test = shuffled(rng, ["right_hand", "feet"], 14), np.arange(14) >= 10
        signals, cues = run(rng, labels, is_test, ch_names, 100)
        truth = codes(labels, ["right_hand", "feet"])
        markers = {"pos": cues + 1, "y": np.where(is_test, np.nan, truth)}
        markers["className"] = cell(["right", "foot"])
        counts, content = np.round(10 * signals.T).astype(np.int16), io.BytesIO()
        savemat(content, {"cnt": counts, "mrk": markers, "nfo": {"fs": 100}})
        (root / IVA).mkdir(parents=True, exist_ok=True)
        with zipfile.ZipFile(root / IVA / f"data_set_IVa_{code}_mat.zip", "w") as archive:
            archive.writestr(f"100Hz/data_set_IVa_{code}.mat", content.getvalue())
        if true_labels:
            save(root / IVA / f"true_labels_{code}.mat", true_y=truth)


def write_ofner(root, subjects):
    ch_names, classes = ["-"] * 96, [*ARM, "rest"]
    ch_names[27], ch_names[31] = "C3", "C4"
    stored = [f"eeg-{number}" for number in range(61)] + ["eog-l", "eog-m", "eog-r"]
    stored += [f"glove-{number}" for number in range(32)]
    folder = root / "MNE-upperlimb-data/zenodo/834976"
    for subject in subjects:
        rng = np.random.default_rng(subject)
        for number in range(1, 11):
            labels = shuffled(rng, classes, 7)
            signals, cues = run(rng, labels, number > 8, ch_names, period=4)
            path = folder / f"motorimagination_subject{subject}_run{number}.gdf"
            save_gdf(path, signals, stored, SFREQ, cues, 1535 + codes(labels, classes))


def write_cho(root, subjects):
    """Ten trials a hand, of which the last two are the test part."""
    ch_names = ["-"] * 68
    ch_names[12], ch_names[49] = "C3", "C4"
    for subject in subjects:
        rng, eeg = np.random.default_rng(subject), {"srate": SFREQ}
        for side in ("left", "right"):
            signals, cues = run(rng, [f"{side}_hand"] * 10, np.arange(10) >= 8, ch_names)
            eeg[f"imagery_{side}"] = signals
            eeg["imagery_event"] = np.isin(np.arange(signals.shape[1]), cues).astype(int)
        save(root / f"MNE-gigadb-data/{GIGADB}/100295/mat_data/s{subject:02d}.mat", eeg=eeg)


def write_kaya(root, subjects):
    """Subject 1 has one session, whose last three trials are the test part; subject 2 has three."""
    ch_names = names("Fp1 Fp2 F3 F4 C3 C4 P3 P4 O1 O2 A1 A2 F7 F8 T3 T4 T5 T6 Fz Cz Pz X3")
    days = {1: ["A-160108"], 2: ["B-151019", "B-151020", "B-151215"]}
    classes = ["left_hand", "right_hand", "rest"]
    for subject in subjects:
        rng = np.random.default_rng(subject)
        for day in days[subject]:
            labels = classes * 5
            is_test = np.arange(15) >= 12 if subject == 1 else day == days[subject][-1]
            signals, cues = run(rng, labels, is_test, ch_names, period=5)
            marker = np.zeros(signals.shape[1])
            marker[cues[:, None] + np.arange(SFREQ)] = codes(labels, classes)[:, None]
            content = {"data": signals.T, "marker": marker, "sampFreq": SFREQ}
            save(root / f"MNE-kaya2018-data/CLA-Subject{day}-3St-LRHand.mat", o=content)


def write_stieger(root, subjects, n_sessions=7):
    """Six trials a session: one of each class, a flagged one, and one with 1 s of feedback."""
    classes = ["right_hand", "left_hand", "hands", "rest"]
    labels, samples = [*classes, "left_hand", "right_hand"], np.arange(-2 * SFREQ, 5 * SFREQ)
    details = [
        {"artifact": int(index == 4), "triallength": 1 if index == 5 else 4, "targetnumber": code}
        for index, code in enumerate(codes(labels, classes))
    ]
    for subject in subjects:
        rng = np.random.default_rng(subject)
        for session in range(1, n_sessions + 1):
            signals, cues = run(rng, labels, session == n_sessions, CAP)
            content = {
                "SRATE": SFREQ,
                "data": cell([signals[:, cue + samples] for cue in cues]),
                "time": cell([1000 * samples / SFREQ] * len(cues)),
                "TrialData": cell(details),
                "chaninfo": {"label": cell([name.upper() for name in CAP]), "noisechan": []},
            }
            save(root / f"MNE-Stieger2021-data/S{subject}_Session_{session}.mat", BCI=content)
