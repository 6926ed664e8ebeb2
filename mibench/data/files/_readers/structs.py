"""The structs that toolboxes and competitions save. To add one, describe it in `STRUCTS`."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from mibench.data.files._channels.names import shortened
from mibench.data.files._events.labels import (
    HIDDEN_CUE,
    as_name,
    as_names,
    decode_labels,
    holds_wanted,
    label_by_variable,
    name_codes,
    read_cue_codes,
    set_sample_labels,
)
from mibench.data.files._events.parts import join
from mibench.data.files._events.timing import CUT, Positions, cuts_at, set_events
from mibench.data.files._readers.axes import arrange
from mibench.data.files._readers.variables import Variables, array_of, named, vector_of
from mibench.data.files.content import Content, OnsetUnit, Reading, choices
from mibench.errors import MibenchError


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


def read_structs(variables: Variables, reading: Reading) -> Content | None:
    """The content of a known layout. None if there is none, or dataset.signals names another."""
    found = {
        str(field_of(variables, prefix, struct.signals)): (struct, prefix)
        for struct, prefix in find_structs(variables)
    }
    lower = {name.casefold().removesuffix("{}") for name in variables}
    if asked := {name.casefold() for name in reading.signals or ()} & lower:
        found = {n: found[n] for n in found if n.casefold().removesuffix("{}") in asked}
    if not found:
        return None
    prefixes = [prefix.rstrip(".") for _, prefix in found.values()]
    contents = [_read(variables, struct, prefix, reading) for struct, prefix in found.values()]
    for content in contents:
        content.chosen = [name for name in reading.signals or () if name.casefold() not in lower]
    if len(contents) == 1:
        return contents[0]
    if len({re.sub(r"\d+$", "", prefix) for prefix in prefixes}) == 1 and "." in prefixes[0]:
        return join(contents, "run", [prefix.rpartition(".")[2] for prefix in prefixes])
    parts = [re.findall(r"train|test", prefix.lower()) for prefix in prefixes]
    if sorted(parts) == [["test"], ["train"]]:
        ordered = contents if parts[0] == ["train"] else contents[::-1]
        return join(ordered, "part", ["train", "test"])
    if all(each.is_epochs and not each.labels for each in contents):
        whole = replace(join(contents, "run", prefixes), groups={}, positions=None)
        label_by_variable(whole, prefixes, [len(each.signals) for each in contents])
        return whole
    options = choices("signals", [name.removesuffix("{}") for name in found])
    raise MibenchError(f"It holds several recordings. Set {options}.")


def _read(variables: Variables, struct: Struct, prefix: str, reading: Reading) -> Content:
    def value(fields: str) -> np.ndarray | None:
        name = field_of(variables, prefix, fields)
        return None if name is None else vector_of(variables, name)

    signals, times = value(struct.signals), value(struct.times)
    if signals is None or signals.dtype.kind in "SU":
        raise MibenchError(f"Its {struct.name} struct holds no samples. Save it with its data.")
    own = value(struct.ch_names)
    ch_names = None if own is None or not own.size else [as_name(name) for name in own.ravel()]
    sfreq = _rate(value(struct.sfreq), times)
    lead = np.zeros(1)
    if times is not None and (times.ndim == 2 or times.dtype.hasobject):
        signals, times, lead = _common_span(signals, times, sfreq or 1.0)
    axes = [axis for axis in struct.axes if signals.ndim == 3 or axis != "trials"]
    n_chans = len(ch_names) if ch_names else None
    if n_chans == 1 and signals.ndim == 1:
        signals = np.expand_dims(signals, axes.index("channels"))
    content = Content(
        signals=arrange([signals], reading.axes or axes, n_chans, None, usual=False)[0],
        sfreq=sfreq,
        ch_names=ch_names,
        layout=struct.name,
        may_be_volts=struct.may_be_volts,
        are_classes=struct.are_classes,
        cue_delay=struct.cue_delay,
        rejected=_flags(value(struct.rejected)),
    )
    if struct.count_microvolts and not np.any(signals[:1000] % 1):
        content.microvolts = struct.count_microvolts
    if struct is BNCI:
        _identify_bnci(content, reading)
    if content.is_epochs:
        sfreq = content.rate(reading)
        start = value(struct.tmin) if times is None else times
        if start is not None and start.size and start.flat[0]:
            content.tmin = round(float(start.flat[0]) * sfreq) / sfreq
        firsts = value(struct.first_samples)
        if firsts is not None and firsts.size == len(content.signals):
            content.positions = (firsts - 1 + lead) / sfreq - (content.tmin or 0.0)
    elif times is not None and times.size == content.signals.shape[-1]:
        content.clock = times.astype(float)
    _add_labels(content, variables, struct, prefix, reading)
    if struct is EEGLAB:
        _mark_cuts(content, value("event.type"), value("event.latency"), reading)
    return content


def _mark_cuts(
    content: Content, types: np.ndarray | None, latencies: np.ndarray | None, reading: Reading
) -> None:
    """Mark EEGLAB's boundaries, which lie between two samples, or the epochs that hold one."""
    if types is None or latencies is None or types.size != latencies.size:
        return
    is_cut = np.array([bool(CUT.fullmatch(as_name(name))) for name in types.ravel()], dtype=bool)
    samples = latencies.ravel()[is_cut].astype(float) - 1
    if content.is_epochs:
        epochs, offsets = np.divmod(samples, content.signals.shape[-1])
        is_within = offsets < content.signals.shape[-1] - 1
        content.rejected = np.isin(np.arange(len(content.signals)), epochs[is_within])
    else:
        content.bad_spans = cuts_at(samples / content.rate(reading))


def _flags(values: np.ndarray | None) -> np.ndarray | None:
    return None if values is None else np.ravel(values) > 0


def _rate(stated: np.ndarray | None, times: np.ndarray | None) -> float | None:
    if stated is not None and stated.size:
        if not 0 < float(stated.flat[0]) < np.inf:
            raise MibenchError(
                f"Its sampling rate is {stated.flat[0]}. Save it with the right one."
            )
        return float(stated.flat[0])
    if times is None:
        return None
    first = times if times.ndim == 1 and not times.dtype.hasobject else times[0]
    return round((len(first) - 1) / float(first[-1] - first[0]), 4)


def _common_span(
    trials: np.ndarray, times: np.ndarray, sfreq: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Trials cut to the times that all have, those times, and the samples cut from each start."""
    starts = np.array([round(float(each[0]) * sfreq) for each in times])
    lengths = np.array([len(each) for each in times])
    if starts.max() >= (starts + lengths).min():  # the recording's clock, which tells no cue
        starts = np.zeros_like(starts)
    lead, length = starts.max() - starts, (starts + lengths).min() - starts.max()
    cut = [np.atleast_2d(each)[:, at : at + length] for each, at in zip(trials, lead, strict=True)]
    return np.array(cut), (starts.max() + np.arange(length)) / sfreq, lead


def _identify_bnci(content: Content, reading: Reading) -> None:
    key = (content.signals.shape[-2], round(content.rate(reading)))
    content.cue_delay, names = BNCI_SETS.get(key, (content.cue_delay, ""))
    if names and len(reading.ch_names or ()) != key[0]:
        content.ch_names = content.ch_names or names.split()


def _add_labels(
    content: Content, variables: Variables, struct: Struct, prefix: str, reading: Reading
) -> None:
    fields = struct.epoch_labels if content.is_epochs and struct.epoch_labels else struct.labels
    own = field_of(variables, prefix, fields)
    name = own
    if reading.labels and not (own and reading.labels.casefold() == own.split(":")[0].casefold()):
        inside = field_of(variables, prefix, reading.labels.replace(" ", ""))
        name = inside or named(variables, reading.labels, "dataset.labels")
    if name is None:
        name = field_of(variables, "", "y labels") if content.is_epochs else None
    if name is None or not vector_of(variables, name).size:
        return
    values = vector_of(variables, name)
    labels = decode_labels(values, name, first_class=1)
    content.label_source = f"the variable {name.removeprefix(prefix)}"
    if name == own and (classes := field_of(variables, prefix, struct.class_names)):
        content.aliases = name_codes(labels, array_of(variables, classes), first_code=1)
    where = _positions(variables, struct, prefix, reading)
    if content.is_epochs and struct is EEGLAB and name == own and where:
        label_eeglab_epochs(content, variables, reading, prefix)
    elif content.is_epochs:
        content.labels = labels.tolist()
    elif len(labels) == content.signals.shape[-1]:
        set_sample_labels(content, labels, content.rate(reading))
        content.are_classes, content.cue_delay = False, 0.0
    elif where:
        set_events(content, labels, where, reading)
        classlabel = field_of(variables, "", name.partition(".EVENT")[0] + ".Classlabel")
        if classlabel and HIDDEN_CUE in content.labels:
            read_cue_codes(content, as_names(array_of(variables, classlabel)))


def _positions(
    variables: Variables, struct: Struct, prefix: str, reading: Reading
) -> Positions | None:
    units = {field_of(variables, prefix, fields): unit for fields, unit in struct.onsets.items()}
    name = next(filter(None, units), None)
    if reading.onsets:
        name = field_of(variables, prefix, reading.onsets)
        name = name or named(variables, reading.onsets, "dataset.onsets")
    if name is None:
        return None
    values = vector_of(variables, name)
    first = field_of(variables, prefix, struct.first_samples)
    if first and name in units:  # events count from the start of the file that it was cut from
        values = values - (float(vector_of(variables, first)[0]) - 1)
    return Positions(values, name.removeprefix(prefix), units.get(name), from_one=True)


def label_eeglab_epochs(
    content: Content, variables: Variables, reading: Reading, prefix: str | None = None
) -> None:
    """Name each epoch after the events at its time zero, and not after the others within it."""
    if prefix is None:
        prefix = "EEG." if "EEG.srate" in variables else ""
    types, latencies = (variables.get(f"{prefix}event.{name}") for name in ("type", "latency"))
    if types is None or latencies is None or not types.size:
        return
    names, (n_trials, _, n_times) = as_names(types), content.signals.shape

    def labels_at(seconds: float) -> list[str]:
        sample = (seconds - (content.tmin or 0.0)) * content.rate(reading)
        found = _events_at_zero(latencies, n_trials, n_times, sample)
        return ["/".join(dict.fromkeys(names[events].tolist())) for events in found]

    content.labels = labels_at(0.0)
    if reading.cue_delay and not holds_wanted(content.labels, reading):
        content.labels = labels_at(reading.cue_delay)
    content.positions = eeglab_positions(variables, prefix)
    offsets = np.round(np.ravel(latencies).astype(float) - 1) % n_times
    content.event_hint = _event_hint(content, names, offsets, content.rate(reading))


def _event_hint(content: Content, names: np.ndarray, offsets: np.ndarray, sfreq: float) -> str:
    """Advice on the events that label no epoch. `offsets` are their samples within the epochs."""
    used = {name for label in content.labels for name in (label, *label.split("/"))}
    by_time: dict[str, list[str]] = {}
    for name in sorted(set(names.tolist()) - used - {"", "boundary"}):
        own = offsets[names == name]
        seconds = round(float(np.median(own)) / sfreq + (content.tmin or 0.0), 3)
        time = f"{seconds:g} s (dataset.cue_delay={seconds:g})"
        by_time.setdefault(time if np.ptp(own) <= 3 else "varying times", []).append(name)
    others = "; ".join(f"{shortened(events)} at {time}" for time, events in by_time.items())
    return others and (
        f" The epochs also hold {others}. If the cue is among these, set dataset.cue_delay to its "
        "time and name its events in dataset.events. A cue at varying times needs dataset.reader."
    )


def _events_at_zero(
    latencies: np.ndarray, n_trials: int, n_times: int, zero: float
) -> list[np.ndarray]:
    """Each epoch's events at the sample `zero`, or the nearest if no epoch has any there.

    Latencies run on through the epochs.
    """
    epochs, offsets = np.divmod(np.round(np.ravel(latencies).astype(float) - 1), n_times)
    distances = np.abs(offsets - zero)
    is_near = (distances <= 1.5) | (distances.min(initial=np.inf) > 1.5)
    own = [np.flatnonzero(is_near & (epochs == epoch)) for epoch in range(n_trials)]
    return [each[distances[each] <= distances[each].min(initial=np.inf) + 0.5] for each in own]


def eeglab_positions(variables: Variables, prefix: str) -> np.ndarray | None:
    """Each cue's time in seconds, from the events as they were before the epochs were cut."""
    fields = (
        "event.latency",
        "event.urevent",
        "urevent.latency",
        "trials",
        "pnts",
        "xmin",
        "srate",
    )
    if not all(prefix + name in variables for name in fields):
        return None
    latencies, links, originals, n_trials, n_times, tmin, sfreq = (
        np.ravel(array_of(variables, prefix + name)).astype(float) for name in fields
    )
    cues = _events_at_zero(latencies, int(n_trials[0]), int(n_times[0]), -tmin[0] * sfreq[0])
    numbers = np.array([links[events[0]] if len(events) else np.nan for events in cues])
    if not np.all((numbers >= 1) & (numbers <= len(originals))):
        return None
    return (originals[numbers.astype(int) - 1] - 1) / sfreq[0]
