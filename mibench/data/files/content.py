"""What every reader is given, and what it returns."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BeforeValidator, Field, PositiveFloat, PrivateAttr, field_validator

from mibench.data.channels import canonical, listed_channels
from mibench.errors import MibenchError
from mibench.settings import Preprocess, Section

MICROVOLTS = {"V": 1e6, "mV": 1e3, "uV": 1.0, "nV": 1e-3}
OWN_READER = (
    "A function of your own can read any file: name it with dataset.reader (`mibench new reader` "
    "writes one to start from)."
)


def microvolts_in(unit: str) -> float | None:
    """The microvolts in a unit such as `mV`, `µV` or `volts`; None if it is no such unit."""
    short = unit.strip().casefold().removesuffix("s")
    for word, letter in {"volt": "v", "micro": "u", "μ": "u", "milli": "m", "nano": "n"}.items():
        short = short.replace(word, letter)
    return next((size for name, size in MICROVOLTS.items() if name.lower() == short), None)


def _listed(value: Any) -> Any:
    return [value] if isinstance(value, str | int | float) else value


Names = Annotated[list[str], BeforeValidator(_listed), Field(min_length=1)]
Axis = Literal["trials", "channels", "time"]
OnsetUnit = Literal["s", "ms", "samples0", "samples1", "clock", "nominal", "counter", "uncropped"]


class NoSuchName(MibenchError):
    """A setting names a variable, column or channel that the file lacks."""


class Reading(Section):
    """The settings that say how to read one file."""

    reader: str | None = None
    """Your own function from a path to an MNE Raw, an Epochs or a list of them, as in
    `my_module.read`.
    """
    events: dict[str, Names] | None = None
    """The classes in order, each with its events or labels, as in `{left:T1,right:[T2,3]}`. By
    default, the labels in the files are the classes.
    """
    sfreq: PositiveFloat | None = None
    """The sampling rate in Hz, for files that do not state it."""
    ch_names: Names | None = None
    """The names of all channels, in the file's order. By default, they are the file's own, or
    `ch1`, `ch2` and so on.
    """
    unit: PositiveFloat | str | None = None
    """The unit of the signals: `V`, `mV`, `uV`, `nV` or a number of microvolts per count. By
    default, it is the file's own, or `uV`.
    """
    tmin: float | None = None
    """For epochs, the time of the first sample, in seconds from the cue. By default, it is the
    file's own, or 0.
    """
    axes: list[Axis] | None = None
    """The order of the axes of an array or table, as in `[time,channels,trials]`. By default, it is
    inferred.
    """
    signals: Names | None = None
    """The variables, columns or channels that hold the EEG. There may be one variable for each
    class. By default, they are inferred.
    """
    labels: str | None = None
    """The variable, column, channel, stream or state that holds the labels. By default, it is found
    by its name.
    """
    onsets: str | None = None
    """The variable, or the column in a file of events, that holds the positions of the events. By
    default, it is found by its name.
    """
    onset_unit: OnsetUnit | None = None
    """The unit of those positions: `s`, `ms`, `samples0` (counted from 0), `samples1` (counted from
    1), `uncropped` (samples as MNE counts them), `clock`, `nominal` or `counter`. By default, it is
    inferred.
    """
    cue_delay: float | None = None
    """The seconds from an event to its cue. By default, it is 0, except in BNCI's files."""
    event_file: str | None = None
    """The name of the file of events beside each recording. It may contain `{stem}` and the fields
    of `pattern`. By default, it is found by its name.
    """
    stream: str | None = None
    """The stream that holds the EEG, if an XDF file has several."""
    subject_column: str | Literal[False] | None = None
    """The column or variable that tells the subjects in one file apart, or `false` for none. By
    default, it is found by its name.
    """
    session_column: str | Literal[False] | None = None
    """The same for sessions."""
    encoding: str | None = None
    """The text encoding of CSV files and EDF annotations. By default, it is detected."""
    max_gb: PositiveFloat = 4.0
    """A file that would need more memory than this, in GB, is refused. The estimate is 8 bytes for
    each value, or six times the size of a CSV file.
    """

    _steps: Preprocess = PrivateAttr(default_factory=Preprocess)

    @field_validator("events", mode="before")
    @classmethod
    def _name_after_events(cls, events: Any) -> Any:
        events = _listed(events)
        return {name: name for name in events} if isinstance(events, list) else events or None

    @field_validator("unit")
    @classmethod
    def _check_unit(cls, unit: float | str | None) -> float | str | None:
        if isinstance(unit, str) and microvolts_in(unit) is None:
            raise ValueError(
                f"dataset.unit={unit} is not known. Use V, mV, uV, nV or the microvolts per count."
            )
        return unit

    @property
    def wanted_events(self) -> list[str]:
        """The events of all classes."""
        return [event for events in (self.events or {}).values() for event in events]

    @property
    def names_all_channels(self) -> bool:
        """Whether the preprocessing lists the channels to use, so that others do not matter."""
        return bool(self._steps.channels)

    def names_channel(self, name: str) -> bool:
        """Whether the preprocessing asks for a channel, or excludes it."""
        channels = listed_channels(self._steps.channels)
        return canonical(name) in map(canonical, [*channels, *self._steps.exclude])

    def group_column(self, group: str) -> str | Literal[False] | None:
        """The setting for the column of subjects or sessions. False: none is to be used."""
        return {"subject": self.subject_column, "session": self.session_column}.get(group)

    def check_size(self, n_bytes: float) -> None:
        """Refuse content of this size before it is loaded."""
        if n_bytes > self.max_gb * 1e9:
            raise MibenchError(
                f"It would take {n_bytes / 1e9:.3g} GB of memory, more than the limit of "
                f"dataset.max_gb={self.max_gb:g}. Raise that limit, or split the file into runs."
            )


@dataclass(kw_only=True)
class Content:
    """A file as its reader found it. None stands for what the file does not say."""

    signals: np.ndarray  # (n_chans, n_samples), or epochs (n_trials, n_chans, n_times)
    sfreq: float | None = None
    ch_names: list[str] | None = None
    microvolts: float | None = None  # in one unit of `signals`
    tmin: float | None = None
    labels: list[str] = field(default_factory=list)  # one an event or epoch; empty if unlabelled
    onsets: np.ndarray = field(default_factory=lambda: np.empty(0, dtype=int))  # samples
    lengths: np.ndarray | None = None  # where events are blocks of labelled samples
    positions: np.ndarray | None = None  # epochs: each cue's time in its recording, in seconds
    eog: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)  # true of many files alike
    faults: list[str] = field(default_factory=list)  # of this file, shown with its name
    epoch_notes: list[str] = field(default_factory=list)  # true if it is taken for one trial

    layout: str = ""
    axes: tuple[str, ...] = ()  # as they were stored
    columns: list[str] = field(default_factory=list)  # of a table, one for each channel
    left_out: list[str] = field(default_factory=list)  # columns that are not in `signals`
    chosen: list[str] = field(default_factory=list)  # the channels that dataset.signals names
    is_listed: bool = False  # dataset.signals has chosen the channels in `signals`
    known_eeg: Sequence[int] = ()  # channels that the file vouches for
    not_eeg: Sequence[int] = ()  # channels that the file gives another type
    zero_is_off: bool = False  # channels of zeros were switched off
    may_be_volts: bool = False  # the producer writes volts or microvolts, and does not say which
    clock: np.ndarray | None = None  # each sample's time stamp, in seconds
    counter: np.ndarray | None = None  # each sample's number, if a column counts them
    first_sample: int = 0  # MNE's `first_samp`: the samples that were cropped before the first

    label_source: str = ""
    label_hints: list[str] = field(default_factory=list)  # what dataset.labels could name
    event_hint: str = ""  # on events within the epochs that do not label them
    aliases: dict[str, str] = field(default_factory=dict)  # the file's names for its codes
    are_classes: bool = False  # every event is a trial
    ordered: bool = True  # false if the order of the trials across classes is made up
    cue_delay: float = 0.0  # seconds from an event to its cue
    rejected: np.ndarray | None = None  # for each event or epoch
    bad_spans: list[tuple[float, float]] = field(default_factory=list)  # seconds
    # The subject, session, part (train or test) and run of each epoch, or of each sample.
    groups: dict[str, np.ndarray] = field(default_factory=dict)
    group_sources: dict[str, str] = field(default_factory=dict)

    @property
    def is_epochs(self) -> bool:
        return self.signals.ndim == 3

    @property
    def names(self) -> list[str]:
        """The channels' own names, or else ch1, ch2, ..."""
        return self.ch_names or [f"ch{at + 1}" for at in range(self.signals.shape[-2])]

    def rate(self, reading: Reading) -> float:
        """The sampling rate in Hz: the file's own, or else the setting."""
        sfreq = self.sfreq or reading.sfreq
        if sfreq is None:
            raise MibenchError("It does not state its sampling rate. Set dataset.sfreq, in Hz.")
        return sfreq


def setting(key: str, value: str | Sequence[str]) -> str:
    """A `dataset` setting as it is typed into a shell, for a message."""
    text = quoted(value) if isinstance(value, str) else f"[{','.join(map(quoted, value))}]"
    if re.fullmatch(r"[\w./:-]+", text):
        return f"dataset.{key}={text}"
    return "'" + f"dataset.{key}={text}".replace("'", "'\\''") + "'"


def choices(key: str, values: Iterable[str | Sequence[str]]) -> str:
    """The settings to choose from, for a message."""
    return " or ".join(setting(key, value) for value in values)


def quoted(name: str) -> str:
    """A name as a setting's value, in quotes unless it is plain."""
    if re.fullmatch(r"[\w./:-]+", name, re.ASCII):
        return name
    return '"' + name.replace('"', '\\"') + '"'


def missing_package(name: str) -> MibenchError:
    """The error for a format whose optional package is not installed."""
    return MibenchError(
        f"Reading it needs the package {name}. Run pip install {name}, or install mibench with "
        "its extra `formats`."
    )


def check_promise(promised: float, held: float, what: str) -> None:
    """Refuse a file whose header promises more than the file holds."""
    if promised > held:
        raise MibenchError(
            f"Its header promises {promised:.12g} {what}, but it holds at most {held:.12g}. It is "
            "cut short or damaged: copy or export it again, or leave it out with dataset.pattern."
        )
