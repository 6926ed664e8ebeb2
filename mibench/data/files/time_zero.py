"""Whether the time of a trial's first sample counts from the cue."""

import numpy as np

from mibench.data.files.content import Content, Reading

LATEST_START = 10.0  # seconds; no trial begins so long after its cue


def use_start(
    content: Content,
    firsts: np.ndarray,
    name: str,
    reading: Reading,
    *,
    is_count: bool,
    are_epochs: bool,
) -> None:
    """Set `tmin` from the first time of each trial, or of a whole recording, given in samples.

    A time below zero can only count from the cue. One above zero may be a position in a recording,
    so it holds only if all epochs share it and dataset.tmin is not set. `is_count` says that the
    times may be numbers of samples.
    """
    if content.tmin is not None or not np.isfinite(firsts[0]):
        return
    first, sfreq = round(firsts[0]), content.sfreq or reading.sfreq
    if firsts[0] < 0:
        content.tmin = first / content.rate(reading)
        return
    firsts = firsts[np.isfinite(firsts)]
    is_shared = len(firsts) > 1 and np.ptp(firsts) < 1.5
    runs_on = len(firsts) > 1 and not is_shared and np.mean(np.diff(firsts) > 0) > 0.75
    if first <= 1 or runs_on or not sfreq:  # MATLAB's users count from 1
        return
    seconds = first / sfreq
    if len(firsts) > 1 and not are_epochs:
        if is_shared:
            content.notes.append(
                f"The times in {name} begin anew at {seconds:g} s, but time zero is each event or "
                "the start of each block: preprocess.tmin and preprocess.tmax count from there."
            )
    elif reading.tmin is not None:
        return
    elif is_shared and not is_count and seconds <= LATEST_START:
        content.tmin = seconds
        content.notes.append(
            f"By {name}, the epochs begin {seconds:g} s after the cue. If those times count from "
            "something else, set dataset.tmin."
        )
    else:
        remedy = f"dataset.tmin={seconds:g}" if is_shared else "dataset.tmin"
        (content.notes if are_epochs else content.epoch_notes).append(
            f"The values of {name} begin above 0 and are taken for positions in a recording, so "
            f"each epoch begins at its cue. If they count from the cue, set {remedy}."
        )
