"""The variables that toolboxes and competitions save. To add one, describe it in `STRUCTS`."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from mibench.data.files.content import OnsetUnit
from mibench.data.files.variables import Variables


@dataclass(frozen=True)
class Struct:
    """A producer's layout. Each text lists the fields that may hold a thing, parted by spaces.

    `stims:2` is the second column of `stims`, and `/event` lies outside the struct.
    """

    name: str
    signature: tuple[str, ...]  # fields that are all present
    signals: str
    axes: tuple[str, ...]  # of epochs; a continuous recording has the same without the trials
    sfreq: str = ""
    ch_names: str = ""
    labels: str = ""
    epoch_labels: str = ""  # where epochs keep theirs elsewhere
    class_names: str = ""  # in the order of the labels' values
    onsets: Mapping[str, OnsetUnit] = field(default_factory=dict)
    times: str = ""  # each sample's time, in seconds
    tmin: str = ""
    first_samples: str = ""  # where each epoch began in its recording, from 1
    rejected: str = ""
    count_microvolts: float | None = None  # of one step, if the signals are whole numbers
    may_be_volts: bool = False
    are_classes: bool = False  # every event is a trial
    cue_delay: float = 0.0


TIME_FIRST = ("time", "channels", "trials")
EEGLAB = Struct(
    "EEGLAB",
    signature=("data", "srate", "nbchan chanlocs.labels event.latency"),
    signals="data",
    axes=("channels", "time", "trials"),
    sfreq="srate",
    ch_names="chanlocs.labels",
    labels="event.type",
    onsets={"event.latency": "samples1"},
    tmin="xmin",
)
BNCI = Struct(
    "BNCI Horizon",
    signature=("X", "trial", "y", "fs"),
    signals="X",
    axes=TIME_FIRST,
    sfreq="fs",
    ch_names="channels",
    labels="y",
    class_names="classes",
    onsets={"trial": "samples1"},
    rejected="artifacts",
    are_classes=True,
    cue_delay=2.0,
)
STRUCTS = (
    EEGLAB,
    BNCI,
    Struct(
        "FieldTrip",
        signature=("trial trial{}", "time time{}", "label"),
        signals="trial trial{}",
        axes=("trials", "channels", "time"),
        sfreq="fsample",
        ch_names="label",
        labels="/event.value cfg.event.value",
        onsets={"/event.sample": "samples1", "cfg.event.sample": "samples1"},
        epoch_labels="trialinfo",
        times="time time{}",
        first_samples="sampleinfo:1",
        may_be_volts=True,
    ),
    Struct(
        "BBCI",
        signature=("cnt cnt.x", "mrk.pos mrk.time nfo.clab"),
        signals="cnt cnt.x",
        axes=TIME_FIRST,
        sfreq="nfo.fs cnt.fs mrk.fs",
        ch_names="nfo.clab cnt.clab",
        labels="mrk.y mrk.toe",
        class_names="mrk.className nfo.classes",
        onsets={"mrk.pos": "samples1", "mrk.time": "ms"},
        count_microvolts=0.1,
        are_classes=True,
    ),
    *(
        Struct(
            "BioSig",
            signature=(f"{header}.EVENT.TYP", f"{header}.EVENT.POS"),
            signals="s signal data",
            axes=TIME_FIRST,
            sfreq=f"{header}.SampleRate",
            ch_names=f"{header}.Label",
            labels=f"{header}.EVENT.TYP",
            onsets={f"{header}.EVENT.POS": "samples1"},
        )
        for header in ("h", "H", "HDR", "hdr", "header")
    ),
    Struct(
        "OpenViBE",
        signature=("samples", "sampleTime", "samplingFreq"),
        signals="samples",
        axes=TIME_FIRST,
        sfreq="samplingFreq",
        ch_names="channelNames",
        labels="stims:2",
        onsets={"stims:1": "clock"},
        times="sampleTime",
        may_be_volts=True,
    ),
    Struct(
        "OpenBMI",
        signature=("x", "t", "y_dec", "fs"),
        signals="x",
        axes=TIME_FIRST,
        sfreq="fs",
        ch_names="chan",
        labels="y_dec",
        onsets={"t": "samples1"},
        are_classes=True,
    ),
)
_EOG = "EOG-left EOG-central EOG-right"
# BNCI's files tell neither their channels nor when the cue follows the start of a trial. Its
# motor-imagery sets differ in their numbers of channels and rates.
BNCI_SETS = {
    (25, 250): (
        2.0,
        f"Fz FC3 FC1 FCz FC2 FC4 C5 C3 C1 Cz C2 C4 C6 CP3 CP1 CPz CP2 CP4 P1 Pz P2 POz {_EOG}",
    ),
    (6, 250): (3.0, f"C3 Cz C4 {_EOG}"),
    (15, 512): (3.0, ""),
    (13, 512): (0.0, "FC3 FCz FC4 C5 C3 C1 Cz C2 C4 C6 CP3 CPz CP4"),
}


def field_of(variables: Variables, prefix: str, fields: str) -> str | None:
    """The whole name of the first of `fields` that the struct at `prefix` has."""
    names = (each[1:] if each[0] == "/" else prefix + each for each in fields.split())
    return next((name for name in names if name.partition(":")[0] in variables), None)


def find_structs(variables: Variables) -> list[tuple[Struct, str]]:
    """Each known layout among the variables, with the prefix of its fields."""
    prefixes = dict.fromkeys(["", *(name[: name.rfind(".") + 1] for name in variables)])
    found = []
    for prefix in prefixes:
        for struct in STRUCTS:
            needed = (*struct.signature, struct.signals)
            if all(field_of(variables, prefix, fields) for fields in needed):
                found.append((struct, prefix))
                break
    return found
