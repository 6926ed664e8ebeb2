"""Tiny simulated recordings in layouts that people bring.

Each case writes into a folder and returns the right values:

    path          what to give to dataset.path
    n_trials, labels, sfreq, ch_names
    onsets        samples from 0 (None for epochs)
    tmin          epochs: seconds from the cue to the first sample
    amplitude_uv  median standard deviation of the EEG, offsets aside
    signals       the EEG in microvolts, (channels, samples) or (trials, channels, time)
    settings      what a user would reasonably type
    n_remedies    how many messages must then be followed

The planted signal is an 11 Hz rhythm that fades after the cue: on the first channel for one class,
on the last for the other.
"""

import struct
from pathlib import Path

import numpy as np
from scipy.io import savemat

CASES = {}
THREE = ["C3", "Cz", "C4"]
HEADSET = ["AF3", "T7", "Pz", "T8", "AF4"]


def case(function):
    def write(folder):
        folder = Path(folder)
        folder.mkdir(parents=True, exist_ok=True)
        return {"path": folder, **function(folder)}

    write.__name__, write.__doc__ = function.__name__, function.__doc__
    CASES[function.__name__] = write
    return write


def draw_classes(n, rng):
    return np.concatenate([rng.permutation(2) for _ in range(n // 2)])


def background(n_chans, n_samples, sfreq, rng):
    phases = rng.uniform(0, 2 * np.pi, (n_chans, 1))
    rhythm = 12 * np.sin(2 * np.pi * 11 * np.arange(n_samples) / sfreq + phases)
    return rhythm, rng.normal(0, 4, (n_chans, n_samples))


def continuous(n_chans, sfreq, n=20, seed=0):
    """Signals, onsets and classes (0 or 1): a cue every 5 s, and 4 s of imagery."""
    rng = np.random.default_rng(seed)
    classes, onsets = draw_classes(n, rng), (2 + 5 * np.arange(n)) * sfreq
    rhythm, noise = background(n_chans, (5 * n + 3) * sfreq, sfreq, rng)
    for onset, each in zip(onsets, classes, strict=False):
        rhythm[-each, onset : onset + 4 * sfreq] *= 0.3
    return np.round(rhythm + noise, 2), onsets, classes


def epochs(n_chans, sfreq, seconds, n=20, before=0.0, seed=0):
    rng = np.random.default_rng(seed)
    classes, trials = draw_classes(n, rng), []
    for each in classes:
        rhythm, noise = background(n_chans, round(seconds * sfreq), sfreq, rng)
        rhythm[-each, round(before * sfreq) :] *= 0.3
        trials.append(rhythm + noise)
    return np.round(trials, 2), classes


def truth_of(signals, labels, sfreq, ch_names, onsets=None, settings=(), tmin=0.0, **more):
    return dict(
        n_trials=len(labels),
        labels=[str(label) for label in labels],
        sfreq=sfreq,
        ch_names=ch_names,
        onsets=None if onsets is None else [int(onset) for onset in onsets],
        tmin=tmin,
        amplitude_uv=round(float(np.median(signals.std(axis=-1))), 3),
        signals=signals,
        settings=list(settings),
        **more,
    )


def marks(n_samples, onsets, codes, empty=0, hold=1):
    column = np.full(n_samples, empty, dtype=object)
    for onset, code in zip(onsets, codes, strict=False):
        column[onset : onset + hold] = code
    return column


def write_table(path, columns, header=None, above=(), sep=","):
    lines = [*above, *([sep.join(header)] if header else [])]
    lines += [sep.join(map(str, row)) for row in zip(*columns, strict=False)]
    path.write_text("\n".join(lines) + "\n", "utf-8")


def cells(items):
    cells = np.empty((1, len(items)), dtype=object)
    for at, item in enumerate(items):
        cells[0, at] = item
    return cells


def draw_noise(n_rows, n_samples, size, mean=0.0, seed=9):
    return np.round(np.random.default_rng(seed).normal(mean, size, (n_rows, n_samples)), 3)


def write_edf(path, rows, names, sfreq, events=()):
    import edfio

    signals = [
        edfio.EdfSignal(np.asarray(row, float), sfreq, label=name, physical_dimension="uV")
        for row, name in zip(rows, names, strict=False)
    ]
    notes = [edfio.EdfAnnotation(onset / sfreq, None, str(code)) for onset, code in events]
    edfio.Edf(signals, annotations=notes or None).write(path)


def write_gdf(path, signals, names, sfreq, events):
    """GDF 1.25, int16 over +-100 uV, in records of 1 s, with a table of (sample, code)."""
    n, n_records = len(names), signals.shape[1] // sfreq
    head = b"GDF 1.25" + b" " * 160 + b"2000010100000000" + struct.pack("<q", 256 * (n + 1))
    head += bytes(44) + struct.pack("<qIII", n_records, 1, 1, n)
    head += b"".join(name.encode().ljust(16) for name in names) + b" " * 80 * n + b"uV      " * n
    for kind, value in (("d", -100.0), ("d", 100.0), ("q", -32767), ("q", 32767)):
        head += struct.pack(f"<{n}{kind}", *[value] * n)
    head += b" " * 80 * n + struct.pack(f"<{2 * n}I", *[sfreq] * n, *[3] * n) + bytes(32 * n)
    counts = np.round(signals * 327.67).astype("<i2").reshape(n, n_records, sfreq)
    samples, codes = np.array(sorted(events)).T
    table = b"\x01" + sfreq.to_bytes(3, "little") + struct.pack("<I", len(codes))
    table += (samples + 1).astype("<u4").tobytes() + codes.astype("<u2").tobytes()
    path.write_bytes(head + counts.swapaxes(0, 1).tobytes() + table)


@case
def fieldtrip_epochs(folder):
    """Struct `data`: `trial` and `time` are cells with one entry a trial, `label` holds the CHANNEL
    names, `trialinfo` the classes and `fsample` the rate. `time` starts 2 s before the cue."""
    x, classes = epochs(3, 128, 4, before=2)
    data = {
        "trial": cells(list(x)),
        "time": cells([np.arange(512) / 128 - 2] * 20),
        "label": cells(THREE).T,
        "fsample": 128.0,
        "trialinfo": (classes + 1.0)[:, None],
    }
    savemat(folder / "s1.mat", {"data": data})
    return truth_of(
        x, classes + 1, 128, THREE, tmin=-2.0, settings=["dataset.labels=data.trialinfo"]
    )


@case
def subjects_in_one_csv(folder):
    """Kaggle's 2a table: columns patient, time, label, epoch, EEG-*. Every person is in the one
    file, with 201 rows an epoch from -0.1 s. Here 3 people have 20 trials each."""
    parts = [epochs(3, 250, 0.804, before=0.1, seed=seed) for seed in range(3)]
    x, classes = (np.concatenate(each) for each in zip(*parts, strict=False))
    labels, people = np.array(["left", "right"])[classes], np.repeat([1, 2, 3], 20)
    names, time = [f"EEG-{name}" for name in THREE], np.round(np.arange(201) / 250 - 0.1, 3)
    columns = [people.repeat(201), np.tile(time, 60), labels.repeat(201)]
    columns += [np.tile(np.arange(20), 3).repeat(201), *np.hstack(x)]
    write_table(folder / "all.csv", columns, ["patient", "time", "label", "epoch", *names])
    return truth_of(x, labels, 250, names, tmin=-0.1, subjects=people.tolist())


def _openvibe(folder, buffer, is_whole, joined):
    x, onsets, classes = continuous(3, 128)
    x = x if is_whole else x[:, :-5]
    n = x.shape[1]
    shared = [joined and at % 4 == 1 for at in range(20)]
    codes = [
        f"{769 + each}{':33282' if both else ''}"
        for each, both in zip(classes, shared, strict=False)
    ]
    dates = [
        ":".join([str(onset / 128)] * (2 if both else 1))
        for onset, both in zip(onsets, shared, strict=False)
    ]
    columns = [np.arange(n) / 128, np.arange(n) // buffer, *x]
    columns += [marks(n, onsets, each, "") for each in (codes, dates)]
    columns += [marks(n, onsets, ["0:0" if both else "0" for both in shared], "")]
    header = ["Time:128Hz", "Epoch", *THREE, "Event Id", "Event Date", "Event Duration"]
    write_table(folder / "s1.csv", columns, header)
    settings = ["dataset.sfreq=128", "dataset.events={left:769,right:770}"]
    return truth_of(x, 769 + classes, 128, THREE, onsets, settings)


@case
def openvibe_csv(folder):
    """OpenViBE 2+: a continuous recording. The rate is in the first heading, `Time:128Hz`. `Epoch`
    counts acquisition buffers of 32 samples, NOT trials. Cues are in `Event Id`."""
    return _openvibe(folder, 32, is_whole=True, joined=False)


@case
def openvibe_joined_events(folder):
    """As openvibe_csv, but events on one sample are joined by colons (`769:33282`, here for 5 of 20
    cues). The last buffer is cut short."""
    return _openvibe(folder, 32, is_whole=False, joined=True)


@case
def emotiv_csv(folder):
    """EmotivPRO's CSV: a line of key:value pairs with `sampling rate:eeg_128;mot_64`, then
    headings. Only EEG.<electrode> is EEG. The class is in MarkerValueInt; MarkerType is 1 for every
    marker. MOT.* are filled on every second row, and CQ.* are 4 throughout when contact is good."""
    x, onsets, classes = continuous(5, 128)
    n, names = x.shape[1], [f"EEG.{name}" for name in HEADSET]
    at, motion = np.arange(n), draw_noise(3, n, 2, 40).astype(object)
    motion[:, 1::2] = ""
    columns = {"Timestamp": np.round(1e9 + at / 128, 6), "EEG.Counter": at % 128}
    columns |= {"EEG.Interpolated": at * 0, **dict(zip(names, np.round(x + 4200, 2), strict=False))}
    columns |= {"EEG.RawCq": 400 + at % 16 * 37 % 101, "EEG.Battery": at * 0 + 4}
    for name, codes in {"Index": range(1, 21), "Type": [1] * 20, "ValueInt": classes + 1}.items():
        columns[f"Marker{name}"] = marks(n, onsets, codes, "")
    columns |= {f"CQ.{name}": at * 0 + 4 for name in HEADSET}
    columns |= {f"MOT.Mag{axis}": row for axis, row in zip("XYZ", motion, strict=False)}
    above = [f"title:demo, headset type:INSIGHT, sampling rate:eeg_128;mot_64, samples:{n}"]
    write_table(folder / "s1.csv", columns.values(), list(columns), above)
    settings = ["dataset.events=[1,2]", "dataset.labels=MarkerValueInt"]
    return truth_of(x + 4200, classes + 1, 128, names, onsets, settings)


@case
def unicorn_csv(folder):
    """Unicorn Recorder: EEG 1-8, ACC X-Z, GYR X-Z, CNT, BAT, VALID, DT and STATUS (the trigger), at
    250 Hz. Here the EEG has NO class signal and the head moves in one class, so the right accuracy
    is chance, and a high one shows that GYR was taken for EEG."""
    _, onsets, classes = continuous(8, 250, n=40)
    n = 203 * 250
    x = np.round(sum(background(8, n, 250, np.random.default_rng(3))), 2)
    at, gyro, names = np.arange(n), draw_noise(3, n, 1), [f"EEG {k}" for k in range(1, 9)]
    for onset in onsets[classes == 1]:
        gyro[:, onset : onset + 1000] *= 4
    columns = [
        *x,
        *draw_noise(3, n, 0.01, 0.5, seed=4),
        *gyro,
        at + 1,
        np.round(93 - at // 9000, 1),
    ]
    columns += [at * 0 + 1, draw_noise(1, n, 0.3, 4, seed=5)[0], marks(n, onsets, classes + 1)]
    header = names + [f"{kind} {axis}" for kind in ("ACC", "GYR") for axis in "XYZ"]
    write_table(folder / "s1.csv", columns, [*header, "CNT", "BAT", "VALID", "DT", "STATUS"])
    settings = ["dataset.sfreq=250", "dataset.labels=STATUS", "dataset.events=[1,2]"]
    return truth_of(x, classes + 1, 250, names, onsets, settings)


@case
def channels_as_rows_csv(folder):
    """np.savetxt of a (channels, time) array, a file a trial, with the class in the name."""
    x, classes = epochs(8, 128, 2)
    labels = np.array(["left", "right"])[classes]
    for at, (trial, label) in enumerate(zip(x, labels, strict=False)):
        np.savetxt(folder / f"{at:02}_{label}.csv", trial, fmt="%.2f", delimiter=",")
    settings = ["dataset.sfreq=128", "dataset.pattern=*_{label}.csv"]
    return truth_of(x, labels, 128, [f"ch{k}" for k in range(1, 9)], settings=settings)


@case
def row_per_trial_csv(folder):
    """A table for scikit-learn: a row a trial, with columns C3_0, C3_1, ... C4_63, then `label`."""
    x, classes = epochs(3, 64, 1, n=400)
    header = [f"{name}_{at}" for name in THREE for at in range(64)]
    write_table(folder / "s1.csv", [*x.reshape(400, -1).T, classes + 1], [*header, "label"])
    settings = ["dataset.sfreq=64", "dataset.events=[1,2]", "preprocess.tmax=1"]
    return truth_of(x, classes + 1, 64, THREE, settings=[*settings, "preprocess.bad_trials=drop"])


@case
def train_test_in_one_mat(folder):
    """x_train, y_train, x_test and y_test in one file, with axes (time, channels, trials)."""
    x, classes = epochs(3, 128, 2, n=40)
    array, y = x.transpose(2, 1, 0), (classes + 1)[:, None]
    parts = {
        "x_train": array[..., :20],
        "y_train": y[:20],
        "x_test": array[..., 20:],
        "y_test": y[20:],
    }
    savemat(folder / "s1.mat", parts)
    settings = ["dataset.sfreq=128", "dataset.signals=x_train", "dataset.labels=y_train"]
    return truth_of(x, classes + 1, 128, None, settings=settings, n_test=20)


@case
def openbci_dead_channels(folder):
    """OpenBCI GUI 4, a file a trial: no headings, then a counter, 8 EEG columns in uV (7 switched
    off, so 0), 3 accelerometer columns that are 0 on nine rows in ten, and two clocks."""
    x, classes = epochs(1, 250, 2)
    labels, at = np.array(["left", "right"])[classes], np.arange(500)
    above = ["%Number of channels = 8", "%Sample Rate = 250.0 Hz"]
    for number, (trial, label) in enumerate(zip(x, labels, strict=False)):
        tilt = draw_noise(3, 500, 0.01, 0.3, seed=number) * (at % 10 == 0)
        clock = [f"00:00:{each / 250:06.3f}" for each in at]
        columns = [at % 256, trial[0], *np.zeros((7, 500)), *tilt, clock, 10**12 + 4 * at]
        write_table(folder / f"{number:02}_{label}.txt", columns, above=above, sep=", ")
    return truth_of(x, labels, 250, ["ch1"], settings=["dataset.pattern=*_{label}.txt"])


@case
def csv_footer_line(folder):
    """A table that starts with a time column, and ends with a line that is no sample."""
    x, onsets, classes = continuous(3, 128, n=4)
    columns = [np.arange(x.shape[1]) / 128, *x, marks(x.shape[1], onsets, classes + 1)]
    write_table(folder / "s1.csv", columns, ["time", *THREE, "marker"])
    with (folder / "s1.csv").open("a") as file:
        file.write("End of recording\n")
    return truth_of(x, classes + 1, 128, THREE, onsets, ["dataset.events=[1,2]"])


@case
def csv_cp932_labels(folder):
    """Saved on Japanese Windows (cp932). The only text outside ASCII is the class on every row:
    rest, left or right. The values returned leave out the blocks of rest."""
    x, onsets, classes = continuous(3, 128, n=4)
    left, right, rest = "\u5de6", "\u53f3", "\u5b89\u9759"
    labels = np.array([left, right])[classes]
    rows = zip(*x, marks(x.shape[1], onsets, labels, rest, hold=512), strict=False)
    text = "\n".join(["C3,Cz,C4,label", *(",".join(map(str, row)) for row in rows)])
    (folder / "s1.csv").write_bytes(text.encode("cp932"))
    settings = ["dataset.sfreq=128", f'dataset.events={{left:"{left}",right:"{right}"}}']
    return truth_of(x, labels, 128, THREE, onsets, settings)


def cyton(x, onsets, classes):
    n = x.shape[1]
    at, tilt = np.arange(n), draw_noise(3, n // 10 + 1, 0.01, 0.3).repeat(10, axis=1)[:, :n]
    spare = [at * 0 + 192, *np.zeros((9, n))]
    return [at % 256, *x, *tilt, *spare, np.round(1e9 + at / 250, 3), marks(n, onsets, classes + 1)]


@case
def openbci_gui6_txt(folder):
    """OpenBCI GUI 6: % lines, then 25 headings. Two constant columns are both named `Not Used`."""
    x, onsets, classes = continuous(8, 250, n=10)
    names = [f"EXG Channel {k}" for k in range(8)]
    digital = [f"Digital Channel {k} (D{pin})" for k, pin in enumerate((11, 12, 13, 17, 18))]
    header = ["Sample Index", *names, *(f"Accel Channel {k}" for k in range(3)), "Not Used"]
    header += [*digital[:4], "Not Used", digital[4], *(f"Analog Channel {k}" for k in range(3))]
    header += ["Timestamp", "Marker Channel", "Timestamp (Formatted)"]
    clock = [f"2000-01-01 00:00:{at / 250:06.3f}" for at in range(x.shape[1])]
    above = ["%Number of channels = 8", "%Sample Rate = 250 Hz"]
    write_table(folder / "s1.txt", [*cyton(x, onsets, classes), clock], header, above, ", ")
    return truth_of(x, classes + 1, 250, names, onsets, ["dataset.events=[1,2]"])


@case
def faint_edf(folder):
    """An EDF file that states uV, with an amplitude just under mibench's limit of 0.2 uV."""
    x, onsets, classes = continuous(3, 128)
    write_edf(folder / "s1.edf", x / 60, THREE, 128, zip(onsets, classes + 1, strict=False))
    return truth_of(
        x / 60, classes + 1, 128, THREE, onsets, ["dataset.events=[1,2]", "dataset.unit=V"]
    )


@case
def imagery_in_some_runs(folder):
    """S01/S01R01.edf to R04: odd runs are executed and even runs imagined, with the same codes. The
    right trials are those of R02 and R04; the values returned are those of R04."""
    (folder / "S01").mkdir(exist_ok=True)
    for run in range(1, 5):
        x, onsets, classes = continuous(3, 128, n=10, seed=run)
        write_edf(
            folder / f"S01/S01R0{run}.edf", x, THREE, 128, zip(onsets, classes + 1, strict=False)
        )
    settings = ["dataset.events=[1,2]", "dataset.pattern={subject}/*R0[24].edf"]
    return truth_of(x, classes + 1, 128, THREE, onsets, settings, n_trials_in_all=20)


@case
def gdf_with_label_files(folder):
    """BCI Competition IV 2a and 2b as downloaded. A01T.gdf marks cues 769 and 770, 2 s after each
    768. A01E.gdf marks every cue 783, and A01E.mat has `classlabel` (1, 2) in the cues' order. 1023
    marks a rejected trial. The values returned are those of A01E."""
    names = [f"EEG-{name}" for name in THREE]
    for seed, session in enumerate("TE"):
        x, onsets, classes = continuous(4, 250, seed=seed)
        x[[2, 3]] = x[[3, 2]]
        cues = 769 + classes if session == "T" else [783] * 20
        events = [
            *zip(onsets, cues, strict=False),
            *((at - 500, 768) for at in onsets),
            (onsets[2] - 500, 1023),
        ]
        write_gdf(folder / f"A01{session}.gdf", x, [*names, "EOG-left"], 250, events)
        savemat(folder / f"A01{session}.mat", {"classlabel": (classes + 1)[:, None].astype("u1")})
    settings = ["dataset.pattern=A{subject:2}{session}.gdf", "dataset.events={left:769,right:770}"]
    return truth_of(
        x[:3],
        769 + classes,
        250,
        names,
        onsets,
        settings,
        n_trials_in_all=40,
        n_test=20,
        rejected=[2],
    )


@case
def bnci_runs_mat(folder):
    """BNCI Horizon's 2a and 2b: `data` is a cell with a struct a run. X is (samples, channels) in
    uV, `trial` has each trial's first sample from 1 (the cue is 2 s later), and `y` the classes.
    The first run is shorter and has no trials. The values returned are those of the last run."""
    runs = []
    for seed in range(3):
        x, onsets, classes = continuous(3, 250, n=10, seed=seed)
        n = 10 if seed else 0
        run = {"X": x.T[: None if seed else 2500], "trial": (onsets - 499)[:n, None], "fs": 250}
        runs.append({**run, "y": classes[:n, None] + 1, "classes": cells(["left", "right"])})
    savemat(folder / "A01T.mat", {"data": cells(runs)})
    return truth_of(x, classes + 1, 250, None, onsets, ["dataset.sfreq=250"], n_trials_in_all=20)


@case
def bbci_cnt_mrk_mat(folder):
    """BCI Competition III IVa and IV 1: `cnt` is int16 (samples, channels) in 0.1 uV, mrk.pos has
    the cues' samples from 1, mrk.y their classes (-1, 1), and nfo has fs, clab and classes."""
    x, onsets, classes = continuous(3, 100)
    counts, y = np.round(x.T * 10).astype("i2"), classes * 2.0 - 1
    nfo = {"fs": 100.0, "clab": cells(THREE), "classes": cells(["left", "right"])}
    savemat(folder / "s1.mat", {"cnt": counts, "mrk": {"pos": onsets + 1.0, "y": y}, "nfo": nfo})
    settings = ["dataset.labels=mrk.y", "dataset.unit=0.1", "dataset.events=[-1,1]"]
    return truth_of(counts.T / 10, y.astype(int), 100, THREE, onsets, settings)


@case
def openvibe_mat(folder):
    """OpenViBE's MATLAB conversion: `samples` (samples, channels) in volts, sampleTime,
    samplingFreq, channelNames, and `stims` with a row an event: seconds, code, duration."""
    x, onsets, classes = continuous(3, 125)
    variables = {"samples": x.T / 1e6, "sampleTime": np.arange(x.shape[1])[:, None] / 125}
    variables |= {"samplingFreq": 125, "channelNames": cells(THREE)}
    savemat(
        folder / "s1.mat", {**variables, "stims": np.c_[onsets / 125, 769 + classes, onsets * 0]}
    )
    settings = ["dataset.signals=samples", "dataset.labels=stims", "dataset.unit=V"]
    return truth_of(x, 769 + classes, 125, THREE, onsets, [*settings, "dataset.events=[769,770]"])


@case
def biosig_header_mat(folder):
    """BioSig's two outputs saved apart: s1.mat has `s` (samples, EEG and an all-zero Status),
    h1.mat has h.SampleRate, h.Label (CHANNEL names), h.EVENT.TYP and h.EVENT.POS (from 1)."""
    x, onsets, classes = continuous(3, 128)
    savemat(folder / "s1.mat", {"s": np.c_[x.T, x[0] * 0]})
    event = {"TYP": (769.0 + classes)[:, None], "POS": (onsets + 1.0)[:, None]}
    header = {"SampleRate": 128.0, "Label": cells([*THREE, "Status"]).T, "EVENT": event}
    savemat(folder / "h1.mat", {"h": header})
    settings = ["dataset.pattern=s{run}.mat", "dataset.sfreq=128", "dataset.events=[769,770]"]
    return truth_of(x, 769 + classes, 128, THREE, onsets, settings)


@case
def trigger_row_npy(folder):
    """One (channels + 1, samples) array in uV, whose last row is the marker, as BrainFlow gives."""
    x, onsets, classes = continuous(3, 128)
    np.save(folder / "s1.npy", np.vstack([x, marks(x.shape[1], onsets, classes + 1).astype(float)]))
    settings = ["dataset.sfreq=128", "dataset.ch_names=[C3,Cz,C4,Marker]", "dataset.labels=Marker"]
    return truth_of(x, classes + 1, 128, THREE, onsets, [*settings, "dataset.events=[1,2]"])


@case
def events_beside_edf(folder):
    """An EDF file without annotations, and s1_events.tsv beside it with onset (seconds), duration
    and trial_type, outside any BIDS tree."""
    x, onsets, classes = continuous(3, 128)
    labels = np.array(["left", "right"])[classes]
    write_edf(folder / "s1.edf", x, THREE, 128)
    header = ["onset", "duration", "trial_type"]
    write_table(folder / "s1_events.tsv", [onsets / 128, [4] * 20, labels], header, sep="\t")
    return truth_of(x, labels, 128, THREE, onsets, ["dataset.events=[left,right]"])


@case
def labrecorder_xdf(folder):
    """XDF: an EEG stream of float32 microvolts and an irregular stream of string markers, matched
    by their time stamps."""
    x, onsets, classes = continuous(3, 128)
    labels = np.array(["left", "right"])[classes]

    def chunk(tag, body):
        return struct.pack("<BIH", 4, len(body) + 2, tag) + body

    def stream(number, kind, names, rate, form, samples):
        channels = "".join(f"<channel><label>{name}</label></channel>" for name in names)
        fields = {"name": kind, "type": kind, "channel_count": len(names), "nominal_srate": rate}
        fields |= {"channel_format": form, "desc": f"<channels>{channels}</channels>"}
        xml = "".join(f"<{key}>{value}</{key}>" for key, value in fields.items())
        key = struct.pack("<I", number)
        body = b"".join(struct.pack("<Bd", 8, 900 + at / 128) + value for at, value in samples)
        return (
            chunk(2, key + f"<info>{xml}</info>".encode())
            + chunk(3, key + struct.pack("<BI", 4, len(samples)) + body)
            + chunk(4, key + struct.pack("<dd", 900, 0))
        )

    eeg = [(at, row.astype("<f4").tobytes()) for at, row in enumerate(x.T)]
    cues = [
        (at, bytes([1, len(label)]) + label.encode())
        for at, label in zip(onsets, labels, strict=False)
    ]
    data = b"XDF:" + chunk(1, b"<info><version>1.0</version></info>")
    data += stream(1, "EEG", THREE, 128, "float32", eeg)
    (folder / "s1.xdf").write_bytes(data + stream(2, "Markers", ["cue"], 0, "string", cues))
    return truth_of(x, labels, 128, THREE, onsets, ["dataset.events=[left,right]"])


@case
def bci2000_dat(folder):
    """BCI2000: a text header, then for each sample int16 counts of 0.1 uV and a state vector, whose
    StimulusCode is held for the length of a trial."""
    x, onsets, classes = continuous(3, 160)
    lines = ["[ State Vector Definition ]", "StimulusCode 16 0 0 0", "[ Parameter Definition ]"]
    lines += [
        "Source int SamplingRate= 160 // rate",
        "Source list ChannelNames= 3 C3 Cz C4 // names",
    ]
    lines += ["Source floatlist SourceChGain= 3 0.1 0.1 0.1 // uV a count"]
    lines += ["Source floatlist SourceChOffset= 3 0 0 0 // counts", "", ""]
    first = "BCI2000V= 1.1 HeaderLen= {:5} SourceCh= 3 StatevectorLen= 2 DataFormat= int16\r\n"
    rest, counts = "\r\n".join(lines), np.round(x * 10)
    header = first.format(len(first.format(0)) + len(rest)) + rest
    state = marks(x.shape[1], onsets, classes + 1, hold=640).astype(float)
    (folder / "s1.dat").write_bytes(
        header.encode() + np.c_[counts.T, state].astype("<i2").tobytes()
    )
    return truth_of(counts / 10, classes + 1, 160, THREE, onsets, ["dataset.events=[1,2]"])
