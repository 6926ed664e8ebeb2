"""More simulated recordings, as in `recordings`: other versions and habits of each producer."""

import struct

import numpy as np
import pandas as pd
from recordings import (
    HEADSET,
    THREE,
    case,
    cells,
    continuous,
    cyton,
    draw_noise,
    epochs,
    marks,
    truth_of,
    write_edf,
    write_table,
)
from scipy.io import savemat

SIDES = np.array(["left", "right"])
BY_CODE, BY_SIDE = ["dataset.events=[1,2]"], ["dataset.events=[left,right]"]


def numbered(count):
    return [f"ch{number + 1}" for number in range(count)]


def structs(**fields):
    """MATLAB's array of structs."""
    return np.array(list(zip(*fields.values(), strict=True)), [(name, object) for name in fields])


@case
def brainflow_csv(folder):
    x, onsets, classes = continuous(8, 250, n=6)
    write_table(folder / "s1.csv", cyton(x, onsets, classes), sep="\t")
    return truth_of(x, classes + 1, 250, numbered(8), onsets, BY_CODE)


@case
def brainflow_npy(folder):
    x, onsets, classes = continuous(8, 250, n=6)
    np.save(folder / "s1.npy", np.array(cyton(x, onsets, classes), dtype=float))
    return truth_of(x, classes + 1, 250, numbered(8), onsets, BY_CODE)


@case
def unicorn_without_headings(folder):
    x, onsets, classes = continuous(8, 250, n=6)
    at = np.arange(x.shape[1])
    others = [*draw_noise(6, len(at), 8), at * 0 + 93, at + 1, at * 0 + 1]
    write_table(folder / "s1.csv", [*x, *others, marks(len(at), onsets, classes + 1)])
    return truth_of(x, classes + 1, 250, numbered(8), onsets, BY_CODE)


@case
def emotiv_edf(folder):
    x, onsets, classes = continuous(5, 128, n=6)
    at = np.arange(x.shape[1])
    others = {"COUNTER": at % 128, "INTERPOLATED": at % 999 == 0, "RAW_CQ": at % 16 * 37 % 101}
    others |= {"MarkerType": marks(len(at), onsets, [1] * 6), "GYROX": draw_noise(1, len(at), 9)[0]}
    others |= {"MarkerValueInt": marks(len(at), onsets, classes + 1), "CQ_AF3": at // 500 % 4}
    write_edf(folder / "s1.edf", [*x, *others.values()], [*HEADSET, *others], 128)
    write_edf(folder / "s1.md.edf", draw_noise(1, 128, 1), ["MOT.Q0"], 64)
    return truth_of(x, classes + 1, 128, HEADSET, onsets, BY_CODE)


@case
def emotiv_testbench_with_marker_file(folder):
    x, onsets, classes = continuous(5, 128, n=6)
    at = np.arange(x.shape[1])
    above = [
        f"title:a, sampling:128, labels:COUNTER INTERPOLATED {' '.join(HEADSET)} GYROX, chan:8"
    ]
    write_table(
        folder / "s1.md.csv", [at % 128, at * 0, *x, *draw_noise(1, len(at), 9)], above=above
    )
    header = ["latency", "duration", "type", "marker_value", "key", "timestamp", "marker_id"]
    columns = [onsets / 128, [0] * 6, SIDES[classes], classes + 1, [-1] * 6, 1e9 + onsets, range(6)]
    write_table(folder / "s1_intervalMarker.csv", columns, header)
    return truth_of(x, SIDES[classes], 128, HEADSET, onsets, BY_SIDE)


@case
def mind_monitor_csv(folder):
    x, onsets, classes = continuous(4, 256, n=6)
    names, n = [f"RAW_{site}" for site in ("TP9", "AF7", "AF8", "TP10")], x.shape[1]
    packets = pd.Timestamp("2024-03-01") + pd.to_timedelta(np.arange(n) // 12 * 12 / 256, "s")
    stamps = packets.strftime("%Y-%m-%d %H:%M:%S.%f").str[:-3]
    others = draw_noise(2, n, 9)
    lines = [",".join(map(str, row)) for row in zip(stamps, others[0], *x, others[1], strict=True)]
    for onset, each in zip(onsets[::-1], classes[::-1], strict=True):
        events = (f"/Marker/{each + 1}", "/muse/elements/blink")
        lines[onset:onset] = [f"{stamps[onset]},,,,,,,{event}" for event in events]
    header = ",".join(["TimeStamp", "Alpha_TP9", *names, "Optics1", "Elements"])
    first = f"{stamps[0]},,,,,,,/muse/event/connected"
    (folder / "s1.csv").write_text("\n".join([header, first, *lines]))
    return truth_of(x, classes + 1, 256, names, onsets, BY_CODE)


@case
def mentalab_csv(folder):
    x, onsets, classes = continuous(4, 250, n=6)
    clock = np.round(3.2 + np.arange(x.shape[1]) / 250, 4)
    write_table(folder / "s1_ExG.csv", [clock, *x], ["TimeStamp", *numbered(4)])
    codes = [f"sw_{each + 1}" for each in classes]
    write_table(folder / "s1_Marker.csv", [clock[onsets] + 0.001, codes], ["TimeStamp", "Code"])
    write_table(folder / "s1_ORN.csv", [clock[:30], clock[:30]], ["TimeStamp", "ax"])
    write_table(folder / "s1_Meta.csv", [[250]], ["sr"])
    return truth_of(x, classes + 1, 250, numbered(4), onsets, BY_CODE)


@case
def openvibe_events_on_their_buffers(folder):
    x, onsets, classes = continuous(3, 128, n=6)
    n, late = x.shape[1], onsets + 7
    events = [marks(n, onsets, each, "") for each in (769 + classes, late / 128, [0] * 6)]
    header = ["Time:128Hz", "Epoch", *THREE, "Event Id", "Event Date", "Event Duration"]
    write_table(folder / "s1.csv", [np.arange(n) / 128, np.arange(n) // 32, *x, *events], header)
    return truth_of(x, 769 + classes, 128, THREE, late, ["dataset.events=[769,770]"])


@case
def fieldtrip_uneven_trials(folder):
    x, classes = epochs(3, 128, 3, before=1)
    extra = np.arange(20) % 3
    trials = [np.pad(trial, ((0, 0), (n, 2 - n))) for trial, n in zip(x, extra, strict=True)]
    times = [(np.arange(386) - 128 - n) / 128 for n in extra]
    trials[0], times[0] = trials[0][:, :-2], times[0][:-2]
    firsts = 1000 * np.arange(1, 21) - 128 - extra + 1.0
    data = {"trial": cells(trials), "time": cells(times), "label": cells(THREE)}
    data |= {"trialinfo": np.c_[np.arange(20), classes + 1], "sampleinfo": np.c_[firsts, firsts]}
    savemat(folder / "s1.mat", {"clean": data})
    positions = 1000 * np.arange(1, 21) / 128
    return truth_of(x, classes + 1, 128, THREE, tmin=-1.0, positions=positions, n_remedies=1)


@case
def fieldtrip_continuous(folder):
    x, onsets, classes = continuous(3, 128, n=6)
    n = x.shape[1]
    data = {"trial": cells([x]), "time": cells([np.arange(n) / 128]), "label": cells(THREE)}
    event = structs(sample=onsets + 501.0, value=classes + 1.0)
    savemat(folder / "s1.mat", {"data": data | {"sampleinfo": [501, 500 + n]}, "event": event})
    return truth_of(x, classes + 1, 128, THREE, onsets, BY_CODE)


@case
def eeglab_continuous_struct(folder):
    x, onsets, classes = continuous(3, 128, n=6)
    event = structs(type=["boundary", *(classes + 1.0)], latency=[0.5, *(onsets + 1.0)])
    eeg = {"data": x, "srate": 128.0, "chanlocs": structs(labels=THREE), "event": event}
    savemat(folder / "s1.mat", {"EEG": eeg})
    return truth_of(x, classes + 1, 128, THREE, onsets, BY_CODE)


@case
def eeglab_epochs_struct(folder):
    x, classes = epochs(3, 128, 3, before=1)
    cues = 384 * np.arange(20) + 129.0
    event = structs(
        type=[*SIDES[classes].tolist(), *["beep"] * 20],
        latency=[*cues, *(cues - 60)],
        urevent=np.arange(1.0, 41),
    )
    eeg = {"data": x.transpose(1, 2, 0), "srate": 128.0, "xmin": -1.0, "trials": 20, "pnts": 384}
    eeg |= {"chanlocs": structs(labels=THREE), "event": event}
    savemat(folder / "s1.mat", eeg | {"urevent": structs(latency=1 + 640.0 * np.arange(1, 41))})
    return truth_of(x, SIDES[classes], 128, THREE, tmin=-1.0, positions=5 * np.arange(1, 21))


@case
def bnci_2b_with_artifacts(folder):
    for seed, session in enumerate("TE"):
        x, onsets, classes = continuous(6, 250, n=10, seed=seed)
        x[[2, 5]] = x[[5, 2]]
        x, onsets = np.pad(x, ((0, 0), (250, 0)), "reflect"), onsets + 250
        run = {"X": x.T, "trial": onsets - 749, "y": classes + 1, "fs": 250}
        run |= {"classes": cells(["left", "right"]), "artifacts": np.arange(10) == 3}
        savemat(folder / f"B01{session}.mat", {"data": cells([run])})
    names = [*THREE, "EOG-left", "EOG-central", "EOG-right"]
    more = {"n_trials_in_all": 20, "n_test": 10, "rejected": [3]}
    return truth_of(x, SIDES[classes], 250, names, onsets, BY_SIDE, **more)


@case
def bbci_with_true_labels(folder):
    x, onsets, classes = continuous(3, 100)
    hidden = np.where(np.arange(20) < 12, classes + 1, np.nan)
    mrk = {"pos": onsets + 1.0, "y": hidden, "className": cells(["left", "right"])}
    counts, nfo = np.round(x.T * 10).astype("i2"), {"fs": 100.0, "clab": cells(THREE)}
    savemat(folder / "data_aa.mat", {"cnt": counts, "mrk": mrk, "nfo": nfo})
    savemat(folder / "true_aa.mat", {"true_y": classes + 1, "test_idx": np.arange(13, 21)})
    settings = ["dataset.pattern=data_{subject}.mat", "dataset.event_file=true_{subject}.mat"]
    return truth_of(counts.T / 10, SIDES[classes], 100, THREE, onsets, [*settings, *BY_SIDE])


@case
def mne_events_in_npz(folder):
    x, onsets, classes = continuous(3, 128, n=6)
    events = np.c_[onsets, 0 * onsets, classes + 1]
    np.savez(folder / "s1.npz", eeg=x, events=events, fs=128, ch_names=THREE)
    return truth_of(x, classes + 1, 128, THREE, onsets, BY_CODE, n_remedies=2)


@case
def onsets_in_matlab(folder):
    x, onsets, classes = continuous(3, 128, n=6)
    savemat(folder / "s1.mat", {"eeg": x.T, "pos": onsets + 1, "label": classes + 1, "fs": 128})
    return truth_of(x, classes + 1, 128, numbered(3), onsets, BY_CODE)


@case
def subjects_and_sessions_in_npz(folder):
    x, classes = epochs(3, 128, 2, n=80, before=0.5)
    people, days = np.repeat([7, 9], 40), np.tile(np.repeat([1, 2], 20), 2)
    times = np.arange(256) / 128 - 0.5
    np.savez(folder / "all.npz", X=x, y=classes, subject=people, session=days, times=times)
    return truth_of(x, classes, 128, numbered(3), tmin=-0.5, subjects=people.tolist(), n_test=40)


@case
def named_channel_rows_with_markers(folder):
    x, onsets, classes = continuous(3, 64, n=6)
    rows = np.vstack([x, marks(x.shape[1], onsets, classes + 1)])
    write_table(folder / "s1.csv", [[*THREE, "marker"], *rows.T])
    return truth_of(x, classes + 1, 64, THREE, onsets, ["dataset.sfreq=64", *BY_CODE])


@case
def row_per_channel_of_each_trial(folder):
    x, classes = epochs(3, 64, 1)
    columns = [np.arange(20).repeat(3), SIDES[classes].repeat(3), THREE * 20, *x.reshape(60, -1).T]
    header = ["trial", "label", "channel", *(f"t{at}" for at in range(64))]
    write_table(folder / "s1.csv", columns, header)
    return truth_of(x, SIDES[classes], 64, THREE, settings=["dataset.sfreq=64"])


@case
def unnamed_row_per_trial(folder):
    x, classes = epochs(3, 64, 1, n=40)
    write_table(folder / "s1.csv", [*x.reshape(40, -1).T, classes + 1])
    settings = ["dataset.sfreq=64", "dataset.ch_names=[C3,Cz,C4]"]
    return truth_of(x, classes + 1, 64, THREE, settings=settings, n_remedies=1)


@case
def motion_without_names(folder):
    x, onsets, classes = continuous(3, 128, n=6)
    n = x.shape[1]
    columns = [np.arange(n) % 16, *draw_noise(4, n, 0.2), *x, marks(n, onsets, classes + 1)]
    write_table(folder / "s1.csv", columns)
    settings = ["dataset.sfreq=128", *BY_CODE]
    return truth_of(x, classes + 1, 128, numbered(3), onsets, settings, n_remedies=2)


@case
def unknown_sensor_in_edf(folder):
    x, onsets, classes = continuous(3, 128, n=6)
    rows, events = [*draw_noise(1, x.shape[1], 9), *x], zip(onsets, classes + 1, strict=True)
    write_edf(folder / "s1.edf", rows, ["Flex L", *THREE], 128, events)
    return truth_of(x, classes + 1, 128, THREE, onsets, BY_CODE, n_remedies=1)


def write_xdf(path, streams, channels=()):
    """Streams of (name, type, rate, time stamps, values); texts are markers.

    `channels` holds the fields that describe each channel of the first stream.
    """

    def tags(fields):
        return "".join(f"<{tag}>{value}</{tag}>" for tag, value in fields.items())

    def chunk(tag, body):
        return struct.pack("<BIH", 4, len(body) + 2, tag) + body

    data = b"XDF:" + chunk(1, b"<info><version>1.0</version></info>")
    for number, (name, kind, rate, stamps, values) in enumerate(streams):
        key, is_text = struct.pack("<I", number + 1), values.dtype.kind == "U"
        fields = {"name": name, "type": kind, "nominal_srate": rate}
        fields |= {"channel_count": 1 if is_text else values.shape[1]}
        fields |= {"channel_format": "string" if is_text else "double64"}
        if channels and not number:
            described = "".join(tags({"channel": tags(each)}) for each in channels)
            fields["desc"] = tags({"channels": described})
        xml = tags(fields)
        rows = [bytes([1, len(v)]) + v.encode() if is_text else v.tobytes() for v in values]
        body = b"".join(
            struct.pack("<Bd", 8, at) + row for at, row in zip(stamps, rows, strict=True)
        )
        data += chunk(2, key + f"<info>{xml}</info>".encode())
        data += chunk(3, key + struct.pack("<BI", 4, len(values)) + body)
    path.write_bytes(data)


@case
def xdf_with_many_streams(folder):
    """The amplifier claims 130 Hz and gives 128, in volts."""
    x, onsets, classes = continuous(3, 128, n=6)
    stamps = 50 + np.arange(x.shape[1]) / 128
    streams = [
        ("amp one", "EEG", 130, stamps, x.T / 1e6),
        ("amp two", "EEG", 128, stamps[:500], x.T[:500]),
        ("keys", "Markers", 0, stamps[:2], np.array(["space", "esc"])),
        ("cues", "Markers", 0, stamps[onsets] + 0.001, SIDES[classes]),
    ]
    write_xdf(folder / "s1.xdf", streams)
    return truth_of(x, SIDES[classes], 128, numbered(3), onsets, BY_SIDE, n_remedies=1)
