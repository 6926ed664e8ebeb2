"""The remedies that the messages of `dataset=files` print give the right values when followed."""

import re

import mne
import numpy as np
import pytest
from advice import read_study, remedies_in, source_of
from recordings import THREE, continuous, epochs, marks, write_edf, write_table
from recordings_varied import write_xdf
from scipy.io import savemat

from mibench.errors import MibenchError

X, ONSETS, CLASSES = continuous(3, 64, n=4)
E, Y = epochs(3, 64, 1, n=12)
N, CODES, SECONDS = X.shape[1], CLASSES + 1, ONSETS / 64
MARKS, NOISE = marks(N, ONSETS, CODES).astype(float), np.random.default_rng(0).normal(0, 9, N)
EEG = dict(zip(THREE, X, strict=True))
EVENTS = {"onset": SECONDS, "value": CODES}
FIELDTRIP = {"trial": E, "time": np.arange(64) / 64, "label": THREE, "trialinfo": Y + 1}
CUES = "events=[1,2]"
TABLE = f"sfreq=64 {CUES}"


def table(columns, name="a.csv"):
    return lambda to: write_table(to / name, columns.values(), list(columns))


def rows(values):
    return lambda to: np.savetxt(to / "a.csv", values, "%.2f", ",")


def text(name, content, encoding="utf-8"):
    return lambda to: (to / name).write_text(content, encoding=encoding)


def npz(name="a.npz", **changed):
    def write(to):
        (to / name).parent.mkdir(parents=True, exist_ok=True)
        variables = {"X": E, "y": Y + 1, "fs": 64} | changed
        np.savez(to / name, **{key: value for key, value in variables.items() if value is not None})

    return write


def edf(name="a.edf", codes=(), **more):
    events = list(zip(ONSETS, codes, strict=False))
    return lambda to: write_edf(to / name, [*X, *more.values()], [*THREE, *more], 64, events)


def xdf(*names, kind="EEG"):
    streams = [(name, kind, 64, np.arange(N) / 64, (at + 1) * X.T) for at, name in enumerate(names)]
    streams.append(("cues", "Markers", 0, SECONDS, CODES.astype(str)))
    return lambda to: write_xdf(to / "b.xdf", streams)


def fif_of_triggers(to):
    info = mne.create_info(["STI"], 64, "stim")
    mne.io.RawArray(MARKS[None], info, verbose="error").save(to / "b_raw.fif", verbose="error")


def fieldtrip_parts(to):
    slower = FIELDTRIP | {"time": np.arange(64) / 32}
    savemat(to / "a.mat", {"train": FIELDTRIP, "test": slower})


def fieldtrip(**changed):
    return lambda to: savemat(to / "a.mat", FIELDTRIP | changed)


SOUND = table(EEG | {"marker": MARKS})
BARE = table(EEG)
LETTERS = np.array(["", "\N{GREEK SMALL LETTER DELTA}", "\N{GREEK SMALL LETTER LAMDA}"])
GREEK = "\n".join(["C3,Cz,C4,marker", *map(",".join, np.c_[X.T, LETTERS[MARKS.astype(int)]])])
IN_GREEK = f"sfreq=64 events={{1:'{LETTERS[1]}',2:'{LETTERS[2]}'}}"
SWITCHES = {
    "pin": marks(N, ONSETS[CODES == 1], [1, 1]),
    "pin ": marks(N, ONSETS[CODES == 2], [1, 1]),
}

# What the message says: the files, the settings that bring it, and the remedy. A number stands for
# the setting that the message prints in that place. Settings lack their `dataset.`.
REMEDIES = {
    # Finding the files
    "does not exist": ([npz()], "path={to}/none", "path={to}"),
    "holds no recording": ([npz(), lambda to: (to / "b").mkdir()], "path={to}/b", "path={to}"),
    "Cannot tell the subject": ([npz(), npz("b/c.npz", X=2 * E)], "", "pattern=a"),
    "holds no sub-": ([npz("b/a.npz"), text("dataset_description.json", "{}")], "", "path={to}/b"),
    "No file matches": ([npz()], "pattern=b", "pattern=a.npz"),
    "where one field ends": (
        [npz("ab.npz")],
        "pattern={subject}{run}",
        "pattern={subject:1}{run}",
    ),
    "where a field ends": ([npz("a_b.npz")], "pattern={subject}*", "pattern={subject}_*"),
    "unknown field": ([npz()], "pattern={patient}", "pattern={subject}"),
    # Files that are no recordings
    "cannot be read": ([npz(), text("b.npz", "?")], "", "pattern=a"),
    "no table of numbers": ([SOUND, text("b.csv", "notes")], TABLE, "pattern=a"),
    "has more than the": (
        [SOUND, text("b.csv", "1,5\n" * 400 + "1,5,7,3\n1,5")],
        TABLE,
        "pattern=a",
    ),
    "no samples": ([npz(), npz("b.npz", X=E[:, :, :0], ch_names=THREE)], "", "pattern=a"),
    "no EEG channel": ([edf(codes=CODES), fif_of_triggers], CUES, "pattern=a"),
    "not an XDF file": ([npz(), text("b.xdf", "?")], "pattern=*", "pattern=a"),
    "no stream of samples": ([npz(), xdf()], "pattern=*", "pattern=a"),
    "no BCI2000 header": ([npz(), text("b.dat", "BCI2000V")], "pattern=*", "pattern=a"),
    "header promises": (
        [npz(), text("b.dat", "HeaderLen= 99 SourceCh= 9 StatevectorLen= 1")],
        "pattern=*",
        "pattern=a",
    ),
    # Rate, unit, size and encoding
    "a.csv: It does not state its sampling rate": (
        [BARE, table(EVENTS, "a_events.csv")],
        CUES,
        "sfreq=64",
    ),
    "remove it and set": ([npz(fs=[64, 128])], "", "sfreq=64", npz(fs=None)),
    "is not known": ([npz()], "unit=furlong", "unit=uV"),
    "GB of memory": ([npz()], "max_gb=1e-6", "max_gb=1"),
    "is not ascii text": (
        [text("a.csv", GREEK)],
        f"{IN_GREEK} encoding=ascii",
        "encoding=utf-8",
    ),
    "garbled": (
        [text("a.csv", GREEK, "cp737")],
        IN_GREEK,
        "encoding=cp737",
    ),
    # Axes
    "name each of": ([npz()], "axes=[channels,time]", "axes=[trials,channels,time]"),
    "do not fit": ([npz()], "axes=[time,channels,trials]", "axes=[trials,channels,time]"),
    "To cut its rows": (
        [npz(X=E.reshape(12, -1))],
        "axes=[trials,channels,time]",
        "ch_names=[C3,Cz,C4]",
    ),
    "and a column of labels": (
        [rows(np.c_[E.swapaxes(1, 2).reshape(12, -1), Y + 1])],
        "sfreq=64 ch_names=[C3,Cz,C4]",
        1,
    ),
    "a row is a trial": ([npz(X=E.swapaxes(1, 2).reshape(12, -1))], "ch_names=[C3,Cz,C4]", 1),
    "label changes": (
        [table(EEG | {"label": np.arange(N) % 3, "hand": MARKS})],
        TABLE,
        "labels=hand",
    ),
    # Channels
    "None of its columns": (
        [table({"aux 1": X[0], "aux 2": X[1], "aux 3": X[2], "y": MARKS})],
        TABLE,
        "signals=[1,2,3]",
    ),
    "None of its channels": (
        [npz(ch_names=["ECG1", "ECG2", "ECG3"])],
        "",
        "signals=[1,2,3] ch_names=[C3,Cz,C4]",
    ),
    "includes the column of labels": ([SOUND], f"{TABLE} signals=[1,2,3,4]", "signals=[1,2,3]"),
    "is not a number": (
        [table(EEG | {"Pz": ["?", *NOISE[1:]], "y": MARKS})],
        TABLE,
        "signals=[C3,Cz,C4]",
    ),
    "Name every channel": ([SOUND], f"{TABLE} ch_names=[F3,F4]", "ch_names=[F3,Fz,F4]"),
    "would rename": ([npz(ch_names=THREE)], "ch_names=[C4,Cz,Pz]", "ch_names=[C3,Cz,Pz]"),
    "which variable holds its signals": ([npz(X=None, a=E, b=2 * E)], "", "signals=a"),
    "differ in channels, rate": ([fieldtrip_parts], "", "signals=train.trial"),
    "which of its streams": ([xdf("amp", "copy")], CUES, 0),
    # Labels
    "Its labels could be label": ([npz(y=None, label=Y + 1, target=Y)], "", 0),
    "neither a vector nor one-hot": ([npz(y=np.c_[np.arange(12), Y + 1])], "", 0),
    "has no column 3": ([npz(y=np.c_[Y, Y + 1])], "labels=y:3", "labels=y:2"),
    "has no variable z": ([npz()], "labels=z", "labels=y"),
    "has no column z": ([SOUND], f"{TABLE} labels=z", "labels=marker"),
    "has no channel z": ([edf(hand=MARKS)], f"{CUES} labels=z", "labels=hand"),
    "has no stream z": ([xdf("amp")], f"{CUES} labels=z", "labels=cues"),
    "Name their variable": ([npz(y=None, hand=Y + 1)], "", 0),
    "column or channel with": ([table(EEG | SWITCHES)], TABLE, 0),
    "could be in 4 or 5": (
        [table(EEG | {"marker": MARKS, "marker ": np.roll(MARKS, 9)})],
        TABLE,
        0,
    ),
    "or their file with": ([BARE, table(EVENTS, "a.txt")], TABLE, "event_file=a.txt"),
    "12 epochs and 4 labels": ([fieldtrip(trialinfo=CODES, hand=Y + 1)], "", "labels=hand"),
    "pickled": ([npz(y=(Y + 1).astype(object))], "", "", npz(y=np.array(list(Y + 1)))),
    "belongs to both": ([npz()], "events={1:[1,2],2:2}", "events={1:1,2:2}"),
    "No file of subject": ([npz()], "events=[1,3]", CUES),
    # Positions
    "If their positions are in": ([npz(X=X, y=CODES, where=ONSETS)], CUES, 0),
    "needs a continuous recording": ([npz(at=Y)], "onsets=at", "onsets=null"),
    "it has neither": ([BARE, table(EVENTS, "a.txt")], f"{TABLE} onsets=onset", "event_file=a.txt"),
    "matching pair": (
        [npz(X=X, y=CODES, at=ONSETS, end=[1, 2])],
        f"{CUES} onsets=end",
        "onsets=at",
    ),
    "no position in": (
        [npz(X=X, y=CODES, pos=ONSETS)],
        f"{CUES} onset_unit=s",
        "onset_unit=samples0",
    ),
    "do not lie within": (
        [npz(X=X, y=[*CODES, 1], pos=[*ONSETS, 10**6])],
        CUES,
        "onset_unit=samples0",
    ),
    "no clock": ([npz(X=X, y=CODES, pos=SECONDS)], f"{CUES} onset_unit=clock", 0),
    # Files of events
    "is missing": ([edf(), table(EVENTS, "a.txt")], f"{CUES} event_file=b.txt", "event_file=a.txt"),
    "has the field": (
        [edf(), table(EVENTS, "a.txt")],
        f"{CUES} event_file={{run}}.txt",
        "event_file={stem}.txt",
    ),
    "holds the labels": (
        [edf(), table({"onset": SECONDS, "a": CODES, "b": CODES[::-1]}, "a_events.csv")],
        CUES,
        0,
    ),
    "labels and no positions": (
        [npz(y=None), table({"y": CODES}, "b.txt"), table({"y": Y + 1}, "c.txt")],
        "event_file=b.txt",
        "event_file=c.txt",
    ),
    "cues, and there are": (
        [edf(codes=[783] * 4), table({"y": Y}, "b.txt"), table({"y": CODES}, "c.txt")],
        "events={1:769,2:770} event_file=b.txt",
        "event_file=c.txt",
    ),
    # Subjects
    "is empty at the start": ([npz(day=["", *"aaaaabbbbbb"])], "", 0),
    "needs a table": (
        [edf(codes=CODES)],
        f"{CUES} subject_column=id",
        "subject_column=null pattern={subject}",
    ),
}


@pytest.mark.parametrize("message", REMEDIES)
def test_following_a_message_gives_the_right_values(message, tmp_path):
    writers, given, remedy, *rewriters = REMEDIES[message]

    def typed(settings):
        return [f"dataset.{each}".replace("{to}", str(tmp_path)) for each in settings.split()]

    for write in writers:
        write(tmp_path)
    with pytest.raises(MibenchError, match=re.escape(message)) as error:
        read_study(tmp_path, typed(given))
    added = typed(remedy) if isinstance(remedy, str) else [remedies_in(error.value)[remedy]]
    for write in rewriters:
        write(tmp_path)
    ((recording,),) = read_study(tmp_path, [*typed(given), *added]).values()

    keys = [each.partition("=")[0] for each in added]
    assert all(key in str(error.value) for key in keys) or "Choose from" in str(error.value)
    if recording.onsets is None:
        np.testing.assert_allclose(recording.signals, E, atol=0.01)
        assert recording.labels == (Y + 1).astype(str).tolist()
    else:
        np.testing.assert_allclose(recording.signals, X, atol=0.01)
        assert recording.labels == CODES.astype(str).tolist()
        assert recording.onsets.tolist() == ONSETS.tolist()


def test_following_a_message_on_more_channels_than_samples(tmp_path):
    trials = E.reshape(12, 16, 12)
    npz(X=trials, fs=None, ch_names=[f"ch{at}" for at in range(16)])(tmp_path)
    with pytest.raises(MibenchError, match=r"16 channels of.*dataset.axes.*dataset.sfreq"):
        read_study(tmp_path, ["dataset.sfreq=640"])
    for given in (
        ["dataset.sfreq=32"],
        ["dataset.sfreq=640", "dataset.axes=[trials,channels,time]"],
    ):
        ((recording,),) = read_study(tmp_path, given).values()
        np.testing.assert_allclose(recording.signals, trials, atol=0.01)


@pytest.mark.parametrize(
    ("message", "n_rows", "place"), [("could be channels", 40, 0), ("continue from", 80, 2)]
)
def test_following_a_message_on_a_table_of_doubtful_shape(message, n_rows, place, tmp_path):
    values = np.random.default_rng(0).normal(0, 3, (n_rows, 60)).cumsum(axis=1)
    rows(values)(tmp_path)
    path, given = tmp_path / "a.csv", ["dataset.sfreq=64"]
    with pytest.raises(MibenchError, match=message) as error:
        source_of(path, given).read_recording(path)
    recording = source_of(path, [*given, remedies_in(error.value)[place]]).read_recording(path)
    np.testing.assert_allclose(recording.signals, values.T if place else values, atol=0.01)
