"""What every reader is given, and what it returns."""

from dataclasses import dataclass, field
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BeforeValidator, Field, PositiveFloat, field_validator

from mibench.data.files.units import microvolts_in
from mibench.errors import MibenchError
from mibench.settings import Section


def _listed(value: Any) -> Any:
    return [value] if isinstance(value, str | int | float) else value


Names = Annotated[list[str], BeforeValidator(_listed), Field(min_length=1)]
Axis = Literal["trials", "channels", "time"]


class Reading(Section):
    """The settings that say how to read one file; conf/dataset/files.yaml describes each."""

    events: dict[str, Names] | None = None
    sfreq: PositiveFloat | None = None
    ch_names: Names | None = None
    unit: PositiveFloat | str | None = None
    tmin: float | None = None
    axes: list[Axis] | None = None
    signals: Names | None = None
    labels: str | None = None
    encoding: str | None = None
    max_gb: PositiveFloat = 4.0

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

    def check_size(self, n_bytes: float) -> None:
        """Refuse content of this size before it is loaded."""
        if n_bytes > self.max_gb * 1e9:
            raise MibenchError(
                f"It would take {n_bytes / 1e9:.3g} GB of memory, past the limit of "
                f"dataset.max_gb={self.max_gb:g}. Raise that, or split the file into runs."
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

    @property
    def is_epochs(self) -> bool:
        return self.signals.ndim == 3

    def rate(self, reading: Reading) -> float:
        """The sampling rate in Hz: the file's own, or else the setting."""
        sfreq = self.sfreq or reading.sfreq
        if sfreq is None:
            raise MibenchError("It does not state its sampling rate. Set dataset.sfreq, in Hz.")
        return sfreq


def check_promise(promised: float, held: float, what: str) -> None:
    """Refuse a file whose header promises more than the file holds."""
    if promised > held:
        raise MibenchError(
            f"Its header promises {promised:.12g} {what}, but it holds at most {held:.12g}. It is "
            "cut short or damaged: copy or export it again, or leave it out with dataset.pattern."
        )
