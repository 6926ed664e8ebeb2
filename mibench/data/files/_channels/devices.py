"""The columns that headsets and their programs write. To add one, describe it in `DEVICES`."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from mibench.data.files._channels.names import LABEL, Kind, is_electrode, kind_of
from mibench.data.files._channels.signal_checks import is_counter


@dataclass(frozen=True)
class Device:
    """A producer's layout. Each text is a regular expression for a whole name, in any case."""

    name: str
    signature: tuple[str, ...]  # each matches some column
    eeg: str | None = None  # with any electrodes, all the EEG there is; None: judged one by one
    labels: str | None = None  # the columns that may hold the classes
    idle: str | None = None  # columns that are not what their names suggest
    clock: str | None = None
    rates: tuple[float, ...] = ()  # Hz, for files that state none; the clock tells which
    event_times: str | None = None  # when each code of a cell such as `769:33282` was sent
    event_rows: bool = False  # an event has a row of its own, which is no sample
    zero_is_off: bool = False  # a channel that is switched off is written as zeros
    may_be_volts: bool = False
    microvolts: float | None = None  # in one unit of its numbers, if it is always the same

    def has(self, role: str, name: str) -> bool:
        """Whether the column `name` has the role of one of the fields above."""
        pattern = getattr(self, role)
        return bool(pattern and re.fullmatch(pattern, name, re.IGNORECASE))

    def may_label(self, name: str) -> bool:
        """Whether a column's name says that it holds labels or markers."""
        if self.has("idle", name):
            return False
        return bool(LABEL.fullmatch(name)) or self.has("labels", name)

    def rate_near(self, measured: float, tolerance: float) -> float | None:
        """The device's rate from which a measured one differs by less than this share."""
        nearest = min(self.rates, key=lambda rate: abs(rate - measured), default=np.inf)
        return float(nearest) if abs(measured / nearest - 1) < tolerance else None

    def rules_out(self, name: str) -> bool:
        """Whether the layout says that a column is neither EEG nor EOG."""
        if self.eeg is None:
            return any(self.has(role, name) for role in ("labels", "idle", "clock", "event_times"))
        return not (self.has("eeg", name) or is_electrode(name) or kind_of(name) is Kind.EOG)


UNKNOWN = Device("", ())
OPENBCI = Device(
    "OpenBCI GUI",
    signature=("Sample Index", r"EXG Channel \d+"),
    eeg=r"EXG Channel \d+",
    zero_is_off=True,
)
UNICORN = Device(
    "Unicorn",
    signature=("EEG ?1", r"ACC(elerometer)?[ _]?X", r"GYR(o|oscope)?[ _]?X", "CNT|Counter"),
    eeg=r"EEG ?\d",
    labels="STATUS|TRIG(ger)?",
    rates=(250,),
)
MENTALAB = Device(
    "Mentalab Explore",
    signature=("(?-i:TimeStamp)", "(?-i:ch1)"),
    rates=(250, 500, 1000),
)
NEUROELECTRICS = Device("Neuroelectrics", (), eeg=r"ch \d+", rates=(500,), microvolts=1e-3)
DEVICES = (
    OPENBCI,
    UNICORN,
    MENTALAB,
    Device(
        "EmotivPRO",
        signature=(r"(EEG\.)?Counter", r"(EEG\.)?Interpolated"),
        eeg="",  # electrodes only
        labels=r"MarkerValueInt|MARKERS?|(EEG\.)?Marker_?Hardware",
        idle="MarkerIndex|MarkerType",
        rates=(128, 256),
    ),
    Device(
        "Mind Monitor",
        signature=("RAW_TP9", "RAW_AF7"),
        eeg="RAW_.*",
        labels="Elements",
        rates=(256, 220),
        event_rows=True,
    ),
    Device(
        "Wearable Sensing",
        signature=(r"(EEG )?CM(-\w+)?", r"(EEG )?X1\b.*"),
        idle=r"(EEG )?(CM|X[1-3])\b.*",  # the common mode, and inputs for other sensors
    ),
    Device(
        "OpenViBE",
        signature=(r"Time:[\d.]+Hz", "Epoch"),
        labels="Event Id",
        idle="Epoch|Event Duration",  # Epoch counts the buffers of the acquisition
        clock=r"Time:.*",
        event_times="Event Date",
        may_be_volts=True,
    ),
)
# BrainFlow's boards by their number of rows: the name, the rows of EEG, and the rates.
BOARDS = {
    7: ("Muse", range(1, 5), (256,)),
    8: ("Muse or BrainBit", range(1, 5), (256, 250)),
    12: ("Crown, Notion or BrainBit", range(1, 9), (256, 250)),
    15: ("Ganglion", range(1, 5), (200,)),
    19: ("Unicorn", range(8), (250,)),
    24: ("Cyton", range(1, 9), (250, 1000)),
    25: ("Ganglion", range(1, 5), (1600,)),
    32: ("Cyton and Daisy", range(1, 17), (125, 250, 1000)),
    35: ("FreeEEG32", range(1, 33), (512,)),
}


def recognise(names: Sequence[str]) -> Device:
    """The producer of columns with these names."""
    for device in DEVICES:
        patterns = [re.compile(pattern, re.IGNORECASE) for pattern in device.signature]
        if all(any(map(pattern.fullmatch, names)) for pattern in patterns):
            return device
    return UNKNOWN


def recognise_unnamed(
    width: int, column: Callable[[int], np.ndarray], preamble: str = ""
) -> tuple[Device, list[str] | None]:
    """The producer of `width` columns without headings, and a name for the role of each."""
    stated = re.search(r"(?i)%Number of channels\W+(\d+)", preamble)
    if (stated or "%OpenBCI" in preamble) and width > 4:
        n_chans = int(stated[1]) if stated else max(n for n in (1, 4, 8, 16) if n + 4 <= width)
        return OPENBCI, _roles(width, range(1, n_chans + 1), "EXG Channel")
    if width >= 4 and _is_unix_time(column(width - 2)) and not np.nanmedian(column(width - 1)):
        name, rows, rates = BOARDS.get(width, ("", range(0), ()))
        packages = column(15 if name == "Unicorn" else 0)
        if name and np.mean(np.diff(packages) >= 0) > 0.9:
            board = Device(f"BrainFlow ({name})", (), r"ch \d+", rates=rates, zero_is_off=True)
            return board, [*_roles(width - 2, rows, "ch"), "timestamp", "marker"]
    if (
        width >= 3
        and _is_unix_time(column(width - 1) / 1000)
        and not np.nanmedian(column(width - 2))
    ):
        # The EEG is followed by three columns of acceleration or none, the marker and the time.
        stated = re.search(r"Number of EEG channels: *(\d+)", preamble)
        sizes = [int(stated[1])] if stated else [n for n in (8, 20, 32) if width - n in (2, 5)]
        if sizes and sizes[0] <= width - 2 and not np.nansum(column(0) % 1):
            return NEUROELECTRICS, [
                *_roles(width - 2, range(sizes[0]), "ch"),
                "marker",
                "timestamp",
            ]
    if 17 <= width <= 19 and is_counter(column(15)) and np.nanmedian(column(16)) == 1:
        roles = _roles(width, range(8), "EEG")
        return UNICORN, roles if width == 17 else [*roles[:-1], "STATUS"]
    return UNKNOWN, None


def _roles(width: int, eeg: range, prefix: str) -> list[str]:
    return [f"{prefix} {at}" if at in eeg else "other" for at in range(width)]


def _is_unix_time(values: np.ndarray) -> bool:
    early, late = map(np.nanmedian, np.array_split(values, 2))
    return bool(9e8 < early < late < 5e9)
