"""From the positions of events, in seconds, samples or time stamps, to samples."""

import re
from dataclasses import dataclass

import numpy as np

from mibench.data.files.content import Content, OnsetUnit, Reading
from mibench.data.files.gaps import time_lost
from mibench.errors import MibenchError

MEANINGS: dict[OnsetUnit, str] = {
    "clock": "time stamps on the recording's clock",
    "s": "seconds from the first sample",
    "ms": "milliseconds from the first sample",
    "samples0": "samples counted from 0",
    "samples1": "samples counted from 1",
    "nominal": "numbers of samples divided by the rate",
}
REACH = 0.6  # events reach at least this far into a recording, or their unit is in doubt


@dataclass(frozen=True)
class Positions:
    """Where events lie, as a file gives it."""

    values: np.ndarray
    name: str
    unit: OnsetUnit | None = None  # if the layout says
    from_one: bool = False  # how the file's writer would count samples


def set_events(content: Content, labels: np.ndarray, where: Positions, reading: Reading) -> None:
    """Give a continuous recording these events, in order of time."""
    values = np.ravel(where.values).astype(float)
    if len(values) != len(labels):
        raise MibenchError(
            f"It has {len(labels)} labels, and {len(values)} positions in {where.name}. Name a "
            "matching pair with dataset.labels and dataset.onsets."
        )
    is_placed = np.isfinite(values)
    unit = reading.onset_unit or where.unit
    if unit is None and is_placed.any():
        unit = _infer_unit(values[is_placed], where, content, reading)
        content.notes.append(
            f"The positions in {where.name} are taken for {MEANINGS[unit]} (dataset.onset_unit)."
        )
    samples = _to_samples(values, unit or "s", content, reading)
    if unit in ("s", "ms") and (lost := time_lost(content, content.rate(reading))) is not None:
        content.faults.append(
            f"Its clock and its count of samples differ by up to {np.abs(lost).max():.3g} s, so "
            f"events are placed by the clock. If {where.name} holds {MEANINGS['nominal']}, set "
            "dataset.onset_unit=nominal."
        )
    is_inside = _is_inside(samples, content)
    if len(values) and not is_inside.any():
        raise MibenchError(
            f"As {MEANINGS[unit or 's']}, no position in {where.name} lies within the recording. "
            "Correct dataset.onsets, dataset.onset_unit or dataset.sfreq."
        )
    if not is_inside.all():
        content.faults.append(
            f"{np.sum(~is_inside)} events lie outside the recorded samples and give no trial."
        )
    order = np.flatnonzero(is_inside)[np.argsort(samples[is_inside], kind="stable")]
    content.onsets, content.labels = samples[order].astype(int), labels[order].tolist()
    content.lengths = None
    if content.rejected is not None:
        content.rejected = content.rejected[order] if len(content.rejected) == len(labels) else None


def in_seconds(stamps: np.ndarray) -> np.ndarray:
    """Time stamps, with Unix times in milli-, micro- or nanoseconds brought to seconds."""
    finite = stamps[np.isfinite(stamps)]
    typical = np.median(finite) if finite.size else 0.0
    return stamps / 1000.0 ** sum(typical > limit for limit in (1e11, 1e14, 1e17))


def nearest_samples(clock: np.ndarray, stamps: np.ndarray) -> np.ndarray:
    """The sample nearest to each time stamp; NaN where the clock has none near."""
    clock = np.maximum.accumulate(np.nan_to_num(clock, nan=-np.inf))
    after = np.clip(np.searchsorted(clock, stamps), 1, len(clock) - 1)
    nearest = after - (stamps - clock[after - 1] <= clock[after] - stamps)
    return np.where(np.abs(clock[nearest] - stamps) <= 0.25, nearest, np.nan)


def _to_samples(
    values: np.ndarray, unit: OnsetUnit, content: Content, reading: Reading
) -> np.ndarray:
    if unit == "clock":
        if content.clock is None:
            raise MibenchError("It has no clock to match time stamps to. Set dataset.onset_unit=s.")
        return nearest_samples(content.clock, in_seconds(values))
    if unit in ("samples0", "samples1"):
        return np.round(values - 1 if unit == "samples1" else values)
    seconds, sfreq = values / 1000 if unit == "ms" else values, content.rate(reading)
    lost = None if unit == "nominal" else time_lost(content, sfreq)
    if lost is None:
        return np.round(seconds * sfreq)
    return nearest_samples(np.arange(len(lost)) / sfreq + lost, seconds)


def _is_inside(samples: np.ndarray, content: Content) -> np.ndarray:
    return (samples >= 0) & (samples < content.signals.shape[-1])


def _infer_unit(
    values: np.ndarray, where: Positions, content: Content, reading: Reading
) -> OnsetUnit:
    """The unit that the name states, or else the only one that spreads the events over the file."""
    counted: OnsetUnit = "samples1" if where.from_one and values.min() >= 1 else "samples0"
    words = set(re.findall(r"[a-z]+", where.name.lower().rpartition(".")[2]))
    units: list[OnsetUnit] = ["s", "ms"]
    if content.clock is not None:
        units.insert(0, "clock")
    if (values == np.round(values)).all() or where.from_one:
        units.insert(-1, counted)
    samples = {unit: _to_samples(values, unit, content, reading) for unit in units}
    fitting = [unit for unit in units if _is_inside(samples[unit], content).mean() >= 0.9]

    if words & {"ms", "msec", "milliseconds"} and "ms" in fitting:
        return "ms"
    if words & {"sample", "samples", "index", "idx", "frame"} and counted in fitting:
        return counted
    if words & {"timestamp", "timestamps", "stamp", "clock"} and "clock" in fitting:
        return "clock"
    if words & {"onset", "latency"} and "s" in fitting:
        return "s"
    if "s" in fitting or "clock" in fitting:  # as anything finer, all would fall in a moment
        fitting = [unit for unit in fitting if unit in ("clock", "s")]
    else:
        end = REACH * content.signals.shape[-1]
        fitting = [unit for unit in fitting if np.nanmax(samples[unit]) >= end] or fitting
    if fitting and all(
        np.nanmax(np.abs(samples[unit] - samples[fitting[0]])) <= 1 for unit in fitting
    ):
        return fitting[0]
    if not fitting:
        raise MibenchError(
            f"The positions in {where.name}, {values.min():.12g} to {values.max():.12g}, do not "
            "lie within the recording as seconds, milliseconds, samples or time stamps. Correct "
            "dataset.onsets or dataset.sfreq; dataset.onset_unit keeps the events that do."
        )
    options = ", or ".join(f"dataset.onset_unit={unit} for {MEANINGS[unit]}" for unit in fitting)
    raise MibenchError(f"The unit of the positions in {where.name} is not clear. Set {options}.")
