"""Starting a causal filter before its trial, as if it had run over the whole recording."""

from fractions import Fraction

import numpy as np

from mibench.data.preprocess import filtered
from mibench.data.source import Recording
from mibench.settings import Preprocess

LEAD_SECONDS = 4.0  # in which a third-order high-pass at 0.5 Hz forgets all but 0.2 % of its start


def leads_in(steps: Preprocess) -> bool:
    return steps.continuous and steps.causal and any(steps.band or ())


def lead_lengths(
    recording: Recording, starts: np.ndarray, n_samples: int, apart: bool
) -> np.ndarray:
    """How many samples before each window its filter may read.

    With `apart`, none of another window's: any of those may be a test trial.
    """
    room = starts
    if apart and recording.onsets is not None:
        ordered = np.sort(starts)
        ends = np.r_[0, ordered + n_samples]
        room = starts - ends[np.searchsorted(ordered, starts)].clip(0)
    return room.clip(0, round(LEAD_SECONDS * recording.sfreq))


def filtered_after(
    lead: np.ndarray, window: np.ndarray, sfreq: float, n_times: int, steps: Preprocess
) -> np.ndarray:
    """`window` (n_chans, n_samples) filtered as the continuation of `lead` (n_chans, any)."""
    gaps = np.flatnonzero(~np.isfinite(lead).all(axis=0))
    usable = lead.shape[1] - 1 - gaps.max(initial=-1)
    # A whole number of samples at both rates, so that resampling does not shift the window.
    ratio = Fraction(n_times, window.shape[1])
    n_periods = usable // ratio.denominator
    joined = np.hstack([lead[:, lead.shape[1] - n_periods * ratio.denominator :], window])
    return filtered(joined, sfreq, n_times + n_periods * ratio.numerator, steps)[:, -n_times:]
