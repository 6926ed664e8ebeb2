"""Signal processing. Each trial is treated on its own, so none can leak into another."""

from fractions import Fraction
from functools import cache
from typing import Literal

import numpy as np
import scipy  # loads scipy.signal on first use, which a run from the cache never needs

from mibench.data import _edges
from mibench.data.source import Recording
from mibench.errors import MibenchError
from mibench.settings import Preprocess

Band = tuple[float | None, float | None]
Edges = Literal["extend", "wrap"]  # as `preprocess.edges`
BANK_ORDER = 5
BANK_SERIES = 256  # filtered together; more would leave the processor's cache
BLOCK = 22  # samples in one step of a `BlockFilter`
LEAD_SECONDS = 4.0  # in which a third-order high-pass at 0.5 Hz forgets all but 0.2 % of its start

# The check for ringing.
N_TRIALS, N_CHANS = 5, 8  # that are tried, spread over a recording
LARGEST_GAIN = 1.2  # in the median SD
BANK = [(8.0, 12.0), (28.0, 32.0)]  # stands for a model's, where preprocessing has no high-pass


def preprocess(epochs: np.ndarray, sfreq: float, n_times: int, steps: Preprocess) -> np.ndarray:
    """Resample, filter, reference and scale `epochs` (..., n_chans, n_samples) at `sfreq` Hz.

    Returns float32 (..., n_chans, n_times) at `steps.sfreq`.
    """
    return scale(filtered(epochs, sfreq, n_times, steps), steps)


def filtered(epochs: np.ndarray, sfreq: float, n_times: int, steps: Preprocess) -> np.ndarray:
    """The part of `preprocess` that leaves microvolts, as float64."""
    epochs = np.asarray(epochs, dtype=np.float64)
    if notch_fits(steps, sfreq):
        assert steps.notch
        notch = (steps.notch - 1, steps.notch + 1)
        epochs = butterworth(epochs, sfreq, notch, 4, stop=True, edges=steps.edges)
    if epochs.shape[-1] != n_times and steps.edges == "extend":
        epochs = _edges.resampled(epochs, sfreq, n_times)
    elif epochs.shape[-1] != n_times:
        epochs = scipy.signal.resample(epochs, n_times, axis=-1)
    if steps.band and any(steps.band):
        epochs = butterworth(
            epochs, steps.sfreq, steps.band, steps.order, causal=steps.causal, edges=steps.edges
        )
    if steps.average_reference:
        epochs = epochs - epochs.mean(axis=-2, keepdims=True)
    return epochs


def notch_fits(steps: Preprocess, sfreq: float) -> bool:
    return steps.notch is not None and steps.notch + 1 < sfreq / 2


def scale(epochs: np.ndarray, steps: Preprocess) -> np.ndarray:
    if steps.zscore:
        epochs = epochs - epochs.mean(axis=-1, keepdims=True)
        epochs = epochs / np.maximum(epochs.std(axis=-1, keepdims=True), 1e-12)
    return epochs.astype(np.float32)


def butterworth(
    epochs: np.ndarray,
    sfreq: float,
    band: Band,
    order: int = 5,
    *,
    causal: bool = False,
    stop: bool = False,
    edges: Edges = "wrap",
) -> np.ndarray:
    """Filter the last axis, forward and backward unless `causal`. An edge of None is open."""
    sections, steady_state = _design(sfreq, band, order, stop)

    def forward(values: np.ndarray) -> np.ndarray:
        # Starting from the steady state keeps an amplifier's offset from ringing.
        state = np.moveaxis(values[..., :1, None] * steady_state, -2, 0)
        return scipy.signal.sosfilt(sections, values, zi=state)[0]

    if edges == "extend":
        padded, pad = _continued(epochs, sfreq, band, stop)
    elif causal:
        return forward(epochs)
    else:
        padded, pad = _reflected(epochs, order * (2 if all(band) else 1))
    if causal:
        return forward(padded[..., :-pad])[..., pad:]
    # This is sosfiltfilt, less the steady state that it would solve for at every call.
    return forward(forward(padded)[..., ::-1])[..., ::-1][..., pad:-pad]


def _continued(
    epochs: np.ndarray, sfreq: float, band: Band, stop: bool = False
) -> tuple[np.ndarray, int]:
    """`epochs` between their continuations, and the length of each of those.

    The drift and mains that the filter is to remove are subtracted first. Otherwise it would need
    seconds to settle, and a gentle filter would leave some of the mains.
    """
    low, high = band
    if stop:
        assert low and high
        epochs = _edges.subtracted(epochs, sfreq, [(low + high) / 2], line=False)
    else:
        epochs = _edges.subtracted(epochs, sfreq, _edges.mains_outside(sfreq, *band), bool(low))
    pad = max(min(round(_edges.EDGE_SECONDS * sfreq), epochs.shape[-1] - 1), 1)
    return _edges.extended(epochs, sfreq, pad), pad


def _reflected(epochs: np.ndarray, n_poles: int) -> tuple[np.ndarray, int]:
    """`epochs` between their odd reflections, and the length of each of those."""
    pad = min(3 * (n_poles + 1), epochs.shape[-1] - 1)
    before = 2 * epochs[..., :1] - epochs[..., pad:0:-1]
    after = 2 * epochs[..., -1:] - epochs[..., -2 : -pad - 2 : -1]
    return np.concatenate([before, epochs, after], axis=-1), pad


@cache
def _design(sfreq: float, band: Band, order: int, stop: bool) -> tuple[np.ndarray, np.ndarray]:
    low, high = band
    if (edge := high or low or 0) >= sfreq / 2:
        raise MibenchError(
            f"A filter reaches {edge:g} Hz, but the Nyquist frequency is {sfreq / 2:g} Hz. "
            "Raise preprocess.sfreq or lower the model's bands."
        )
    if stop:
        kind = "bandstop"
    elif low and high:
        kind = "bandpass"
    else:
        kind = "highpass" if low else "lowpass"
    edges = band if low and high else edge
    sections = scipy.signal.butter(order, edges, kind, fs=sfreq, output="sos")
    return sections, scipy.signal.sosfilt_zi(sections)


def filter_bank(
    epochs: np.ndarray, sfreq: float, bands: list[tuple[float, float]], edges: Edges = "wrap"
) -> np.ndarray:
    """(n_trials, n_chans, n_times) to float32 (n_trials, n_bands, n_chans, n_times).

    Each band is what `butterworth` gives, but mains is subtracted only outside the whole bank.
    """
    bank = np.empty((len(epochs), len(bands), *epochs.shape[1:]), dtype=np.float32)
    size = max(BANK_SERIES // epochs.shape[1], 1)
    for start in range(0, len(epochs), size):
        chunk = epochs[start : start + size]
        if edges == "extend":
            whole = min(low for low, _ in bands), max(high for _, high in bands)
            padded, pad = _continued(chunk.astype(np.float64), sfreq, whole)
        else:
            padded, pad = _reflected(chunk, 2 * BANK_ORDER)
        series = padded.reshape(-1, padded.shape[-1]).T.astype(np.float64, order="C")
        for band, out in zip(bands, bank[start : start + size].swapaxes(0, 1), strict=True):
            forward = _block_filter(sfreq, band)
            out[:] = forward(forward(series)[::-1])[::-1][pad:-pad].T.reshape(out.shape)
    return bank


def band_edges(fmin: float, fmax: float, width: float, step: float) -> list[tuple[float, float]]:
    """Bands `width` Hz wide, `step` Hz apart, from `fmin` up to `fmax`."""
    lows = np.arange(fmin, fmax - width + 1e-9, step).tolist()
    if not lows:
        raise MibenchError(
            f"No band of {width:g} Hz fits between {fmin:g} and {fmax:g} Hz. Raise model.fmax or "
            "lower model.band_width."
        )
    return [(low, low + width) for low in lows]


class BlockFilter:
    """A recursive filter over many series at once, as matrix products.

    `sosfilt` steps through one sample of one series at a time. But a block of outputs and the state
    after it are linear in the state before it and the block of inputs, so one product takes that
    step for all series. `sections` are in SciPy's form, and `steady_state` is for an input of one.
    """

    def __init__(self, sections: np.ndarray, steady_state: np.ndarray) -> None:
        self.steady_state, self.n_states = steady_state.reshape(-1, 1), steady_state.size
        basis = np.eye(self.n_states + BLOCK)
        states = basis[:, : self.n_states].reshape(len(basis), -1, 2).swapaxes(0, 1)
        outputs, states = scipy.signal.sosfilt(sections, basis[:, self.n_states :], zi=states)
        # From a state above a block of inputs to its outputs above the next state.
        self.step = np.hstack([outputs, states.swapaxes(0, 1).reshape(len(basis), -1)]).T.copy()

    def __call__(self, series: np.ndarray) -> np.ndarray:
        """Filter the columns of (n_times, n_series), each from its first value's steady state."""
        n_times, n_states = len(series), self.n_states
        rows = np.empty((n_states + n_times + -n_times % BLOCK, series.shape[1]))
        rows[:n_states] = self.steady_state * series[0]
        rows[n_states : n_states + n_times] = series
        rows[n_states + n_times :] = 0
        # Each step leaves its state just above the next block.
        for start in range(0, n_times, BLOCK):
            window = rows[start : start + n_states + BLOCK]
            window[:] = self.step @ window
        return rows[:n_times]


@cache
def _block_filter(sfreq: float, band: Band) -> BlockFilter:
    return BlockFilter(*_design(sfreq, band, BANK_ORDER, False))


def leads_in(steps: Preprocess) -> bool:
    """Whether a causal filter starts before its trial, as if it had run over the recording."""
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
    tones = _edges.mains_outside(sfreq, low, bank[-1][1] if bank else high)
    both = np.vstack([series, _edges.subtracted(series, sfreq, tones, line=True)])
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
        "Drift or mains interference causes filter ringing at the ends of the trials, which adds "
        f"noise to {where}. This is caused by preprocess.edges=wrap. Train with "
        "preprocess.edges=extend to avoid it."
    ]
