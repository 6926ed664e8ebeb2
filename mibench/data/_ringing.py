"""Noticing that `preprocess.edges=wrap` lets drift or mains into the band."""

import numpy as np

from mibench.data._edges import mains_outside, subtracted
from mibench.data.lead_in import filtered_after, leads_in
from mibench.data.preprocess import filter_bank, filtered
from mibench.settings import Preprocess

N_TRIALS, N_CHANS = 5, 8  # that are tried, spread over a recording
LARGEST_GAIN = 1.2  # in the median SD
BANK = [(8.0, 12.0), (28.0, 32.0)]  # stands for a model's, where preprocessing has no high-pass


def spread_over(length: int, count: int) -> np.ndarray:
    """Up to `count` positions, evenly spaced."""
    return np.linspace(0, length - 1, min(count, length)).round().astype(int)


def ringing_notes(
    raw: np.ndarray, n_lead: int, sfreq: float, n_times: int, steps: Preprocess
) -> list[str]:
    """Whether `raw` (n_trials, n_chans, n_lead + n_samples) rings because of drift or mains.

    The note holds no name or figure, so that those of several recordings become one.
    """
    if steps.edges != "wrap":
        return []
    low, high = steps.band or (None, None)
    bank = [] if low else [band for band in BANK if band[1] < min(sfreq, steps.sfreq) / 2]
    if not (low or bank):
        return []
    if steps.average_reference:
        raw = raw - raw.mean(axis=1, keepdims=True)
        steps = steps.model_copy(update={"average_reference": False})
    series = raw[:, spread_over(raw.shape[1], N_CHANS)].reshape(-1, raw.shape[-1])
    series = np.nan_to_num(series, posinf=0, neginf=0) if n_lead else series
    tones = mains_outside(sfreq, low, bank[-1][1] if bank else high)
    both = np.vstack([series, subtracted(series, sfreq, tones, line=True)])
    if leads_in(steps):
        both = filtered_after(both[:, :n_lead], both[:, n_lead:], sfreq, n_times, steps)
    else:
        both = filtered(both, sfreq, n_times, steps)
    bands = filter_bank(both[None], steps.sfreq, bank)[0] if bank else both[None]
    found, clean = np.hsplit(bands.std(axis=-1), 2)
    if not (np.mean(found > LARGEST_GAIN * clean, axis=1) > 0.5).any():
        return []
    where = "the filtered band" if low else "the bands of any model that has a filter bank"
    return [
        f"Drift or mains makes the ends of the trials ring, which adds noise to {where}. This is "
        "caused by preprocess.edges=wrap. Train with preprocess.edges=extend to avoid it."
    ]
