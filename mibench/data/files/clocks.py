"""What a column of times says: the rate, time zero, and whether samples are missing."""

import re

import numpy as np
import pandas as pd

from mibench.data.files.content import Content, Reading
from mibench.data.files.devices import Device
from mibench.data.files.gaps import SLOWEST_RATE, even_step, is_even, steps_of
from mibench.data.files.onsets import in_seconds
from mibench.data.files.text import Table
from mibench.data.files.time_zero import use_start
from mibench.errors import MibenchError


def read_clock(table: Table, column: int) -> np.ndarray | None:
    """A column of numbers, dates or times of day as floats. None if it is none of them."""
    if column in table.numeric:
        return in_seconds(table.numbers(column, strict=False))
    seconds = seconds_of(table.words(column))
    return seconds if np.isfinite(seconds).mean() > 0.9 else None


def seconds_of(texts: np.ndarray) -> np.ndarray:
    """Seconds from dates such as `2024-03-01 12:00:00.004`, or from times of day; else NaN."""
    cells = pd.Series(texts, dtype="string").str.strip().str.replace(",", ".")
    cells = cells.str.replace(r"^(\d\d?:\d\d:)", r"1970-01-01 \1", regex=True)
    dates = pd.to_datetime(cells, format="ISO8601", errors="coerce", utc=True)
    return (dates - pd.Timestamp(0, tz="UTC")).dt.total_seconds().to_numpy(dtype=float)


def use_clock(
    content: Content,
    times: np.ndarray,
    starts: np.ndarray,
    name: str,
    device: Device,
    reading: Reading,
    are_epochs: bool = False,
) -> None:
    """Take the rate from evenly spaced times, or check a known rate against them.

    The clock may start again at `starts`, which begin epochs if `are_epochs`.
    """
    first = times[: starts[1]] if len(starts) > 1 and starts[1] > 8 else times
    if len(starts) > 1 and not np.isclose(times[starts[1]], times[0]) and is_even(steps_of(times)):
        first = times
    rows = np.flatnonzero(np.isfinite(first))
    if len(rows) < 2 or first[rows[-1]] <= first[rows[0]]:
        return
    steps, even = steps_of(first), even_step(first)
    step = even or float(steps.mean())
    is_dated = first[rows[0]] > 9e8
    says_ms = bool(re.search(r"(?i)[ _(\[]ms", name)) and not is_dated
    # No EEG is sampled so slowly, so longer steps are milliseconds; steps of 1 may be a count.
    is_ms = says_ms or (step > 1 / SLOWEST_RATE and not is_dated)
    per_second = 1000 if is_ms else 1
    rate = per_second / step
    if rate < SLOWEST_RATE and is_dated and device.rates:
        raise MibenchError(
            f"Its column {name} shows {rate:.2g} rows a second, which is not raw EEG. Record it "
            "again with every sample kept (in Mind Monitor, the recording interval Constant)."
        )
    is_clock = rate >= SLOWEST_RATE and (says_ms or step != 1)
    content.clock = times / per_second if is_clock else None

    known = content.sfreq or reading.sfreq
    is_exact = is_clock and even is not None
    if not known:
        known = content.sfreq = device.rate_near(rate, 0.001 if is_exact else 0.02)
    if not known and not is_exact and (usual := np.median(steps)) > 0:
        known = content.sfreq = device.rate_near(per_second / usual, 0.005)  # many were lost
    if known and is_clock and abs(rate / known - 1) > 0.02:
        content.faults.append(
            f"Its column {name} implies {rate:.0f} samples a second, not {known:g}. Samples were "
            "lost, or dataset.sfreq is wrong."
        )
    if not known and is_exact:
        content.sfreq = float(round(rate)) if abs(rate - round(rate)) < 1e-3 * rate else rate
        content.notes.append(f"The rate, {content.sfreq:g} Hz, comes from the column {name}.")
    if not is_dated:
        firsts = times[starts] / step
        use_start(content, firsts, name, reading, is_count=not is_clock, are_epochs=are_epochs)
