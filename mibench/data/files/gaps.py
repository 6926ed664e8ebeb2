"""Where a recording does not run on: samples that its clock shows as lost, and cuts."""

import re

import numpy as np

from mibench.data.files.content import Content

SLOWEST_RATE = 20.0  # Hz; no EEG is sampled more slowly
TOLERANCE = 0.05  # seconds by which a clock may differ from the count of samples
STALL_SECONDS = 4.0  # samples that arrive late for less than this, and catch up, are not lost
CUT = re.compile(r"(?i)boundary|new segment/?")  # the events of EEGLAB and BrainVision


def steps_of(times: np.ndarray) -> np.ndarray:
    """The time from each sample to the next, across empty cells."""
    rows = np.flatnonzero(np.isfinite(times))
    return np.diff(times[rows]) / np.diff(rows)


def is_even(steps: np.ndarray) -> bool:
    """Whether steps differ by no more than rounding would make them."""
    return bool(np.all(np.abs(steps - steps.mean()) < 0.5 * steps.mean()))


def even_step(times: np.ndarray) -> float | None:
    """The step of a clock that runs evenly, but for a few jumps ahead."""
    steps = steps_of(times)
    if is_even(steps):
        return float(steps.mean())
    usual = steps[steps < 1.5 * np.median(steps)]
    # A clock that stamps whole packets spends most of its time in jumps.
    if len(usual) > 0.95 * len(steps) and is_even(usual) and steps.sum() < 2 * usual.sum():
        return float(usual.mean())
    return None


def time_lost(content: Content, sfreq: float) -> np.ndarray | None:
    """The seconds by which the clock is ahead of the count of samples, at each sample.

    None if the two agree, or there is no clock that runs through the whole recording.
    """
    if content.clock is None or content.is_epochs:
        return None
    rows = np.flatnonzero(np.isfinite(content.clock))
    if len(rows) < 2 or np.diff(content.clock[rows]).min() < -0.25:
        return None
    lag = np.interp(np.arange(len(content.clock)), rows, content.clock[rows] - rows / sfreq)
    if np.ptp(lag) > TOLERANCE:
        from scipy.ndimage import grey_opening

        # Stamps come late and never early, so their lower envelope is free of jitter.
        lag = grey_opening(lag, size=round(STALL_SECONDS * sfreq) | 1, mode="nearest")
    return lag - lag[0] if np.ptp(lag) > TOLERANCE else None


def mark_gaps(content: Content, sfreq: float) -> None:
    """Mark as bad the places where the clock jumps, unless a block or a run begins there."""
    lost = time_lost(content, sfreq)
    if lost is None:
        return
    gaps = np.flatnonzero(np.diff(lost) > TOLERANCE) + 1
    if content.lengths is not None:
        gaps = np.setdiff1d(gaps, content.onsets)
    for values in content.groups.values():
        gaps = gaps[values[gaps] == values[gaps - 1]]
    if len(gaps):
        content.bad_spans += cuts_at((gaps - 0.5) / sfreq)
        seconds = np.sum(lost[gaps] - lost[gaps - 1])
        content.faults.append(
            f"Its clock jumps over {seconds:.3g} s of lost samples, first at {gaps[0] / sfreq:.1f} "
            "s. preprocess.reject_marked=true drops the trials that span such a gap."
        )


def cuts_at(seconds: np.ndarray) -> list[tuple[float, float]]:
    """Bad spans without a length. A cut before the first sample parts nothing."""
    return [(at, at) for at in seconds.tolist() if at > 0]
