"""Keeping drift and mains from ringing at a trial's ends, as `preprocess.edges=extend` does.

Both can be a thousand times larger than the EEG, so any jump or kink in them spreads into the band.
They are fitted by least squares, as a line and narrow bands of tones. Every function is linear and
treats each series, along the last axis, alone.
"""

from collections.abc import Iterable
from fractions import Fraction
from functools import lru_cache

import numpy as np
import scipy

Tones = tuple[float, ...]  # Hz
MAINS = (50.0, 60.0)
MAINS_ERROR = 0.15  # Hz by which the grid, or the amplifier's clock, may be off
EDGE_SECONDS = 0.5  # that are fitted at each end, and that a filter gets beyond it
SHORTEST_SECONDS = 0.1  # in less, tones cannot be told from the EEG
RIDGE = 1e-3  # on the tones, which are nearly collinear
BLOCK = 16  # samples that are resampled by one matrix product
REACH = 10  # of the resampling filter to each side, in samples of the lower rate


def mains_at(sfreq: float) -> Tones:
    """The frequencies at which mains appears in a signal that is sampled at `sfreq` Hz."""
    return tuple(abs(tone - sfreq * round(tone / sfreq)) for tone in MAINS)


def mains_outside(sfreq: float, low: float | None, high: float | None) -> Tones:
    return tuple(tone for tone in mains_at(sfreq) if not (low or 0) <= tone <= (high or np.inf))


def subtracted(series: np.ndarray, sfreq: float, tones: Iterable[float], line: bool) -> np.ndarray:
    """`series` without `tones`, and without their straight line if `line`, as float64."""
    tones = tuple(tones)
    # Mains that stays is fitted too, or the fit of the other tones would take a part of it.
    fitted = tuple(sorted({*tones, *mains_at(sfreq)})) if tones else ()
    fit = _fit(series.shape[-1], sfreq, fitted)
    rows = np.r_[line, line, np.isin(fit.tones, tones)]
    fitted_part = (series @ fit.solver * rows) @ fit.basis
    return np.subtract(series, fitted_part, out=fitted_part)


def extended(series: np.ndarray, sfreq: float, pad: int) -> np.ndarray:
    """`series` with `pad` more samples at each end.

    The line and the mains that fit an end are continued, and the remainder is mirrored.
    """
    width = min(max(round(EDGE_SECONDS * sfreq), 2) + 1, series.shape[-1])
    mirrored, solver, correction = _continuation(width, sfreq, pad)
    ends = series[..., :width], series[..., ::-1][..., :width].copy()
    before, after = (end[..., mirrored] + end @ solver @ correction for end in ends)
    return np.concatenate([before, series, after[..., ::-1]], axis=-1)


def resampled(series: np.ndarray, sfreq: float, n_times: int) -> np.ndarray:
    """`series` at `n_times` samples over the same time, by a polyphase filter.

    The line and the mains go around the filter, whose ripple would turn them into other tones.
    """
    solver, correction = _bypass(series.shape[-1], sfreq, n_times)
    return _polyphase(series, sfreq, n_times) + series @ solver @ correction


def _polyphase(series: np.ndarray, sfreq: float, n_times: int) -> np.ndarray:
    """`resample_poly` of the extended series, as matrix products, which are faster."""
    up, down = Fraction(n_times, series.shape[-1]).as_integer_ratio()
    pad = REACH * max(up, down) // up + 1
    padded, out = extended(series, sfreq, pad), np.empty((*series.shape[:-1], n_times))
    for start in range(0, n_times, BLOCK):
        first, phase = divmod(start * down, up)
        block = _block(up, down, pad, phase, min(BLOCK, n_times - start))
        out[..., start : start + BLOCK] = padded[..., first : first + len(block)] @ block
    return out


class _Fit:
    """`series @ solver` are the weights of the rows of `basis`: a line's two, then the tones'."""

    def __init__(self, n_samples: int, sfreq: float, tones: Tones) -> None:
        self.n_samples, duration = n_samples, n_samples / sfreq
        # Resampling to a whole number of samples shifts a short trial's frequencies further.
        spread = MAINS_ERROR * (1 + 1 / duration)
        offsets = np.linspace(-spread, spread, 5 + int(4 * spread * duration))
        tones = tones if duration >= SHORTEST_SECONDS else ()
        self.radians = 2 * np.pi / sfreq * np.add.outer(tones, offsets).ravel()  # a sample
        self.tones = np.tile(np.repeat(tones, len(offsets)), 2)  # of each row after the line's
        self.basis = self.at(np.arange(n_samples))
        ridge = np.diag(np.r_[0, 0, np.full(len(self.basis) - 2, RIDGE)])
        self.solver = self.basis.T @ np.linalg.inv(self.basis @ self.basis.T + ridge)

    def at(self, samples: np.ndarray) -> np.ndarray:
        """The basis (n_weights, len(samples)) at positions between or beyond the samples, too."""
        centred = samples - (self.n_samples - 1) / 2
        phases = np.outer(self.radians, centred)
        line = np.ones(len(centred)), centred / self.n_samples
        return np.vstack([*line, np.cos(phases), np.sin(phases)])


_fit = lru_cache(maxsize=32)(_Fit)  # bounded, since a lead-in can have any length


@lru_cache(maxsize=32)
def _bypass(n_samples: int, sfreq: float, n_times: int) -> tuple[np.ndarray, np.ndarray]:
    """The two matrices that replace what `_polyphase` makes of the fit by its exact values."""
    fit = _fit(n_samples, sfreq, mains_at(sfreq))
    exact = fit.at(np.arange(n_times) * n_samples / n_times)
    if n_times < n_samples:
        # The margin keeps a rounded number of samples from moving 50 Hz below a Nyquist of 50 Hz.
        exact[2:][fit.tones > 0.98 * sfreq * n_times / n_samples / 2] = 0
    return fit.solver, exact - _polyphase(fit.basis, sfreq, n_times)


@lru_cache(maxsize=32)
def _continuation(width: int, sfreq: float, pad: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Which samples are mirrored, and two matrices that swap their fit for its continuation."""
    fit = _fit(width, sfreq, mains_at(sfreq))
    mirrored = np.pad(np.arange(width), (pad, 0), mode="reflect")[:pad]
    return mirrored, fit.solver, fit.at(np.arange(-pad, 0)) - fit.basis[:, mirrored]


@lru_cache(maxsize=1024)
def _block(up: int, down: int, pad: int, phase: int, n_out: int) -> np.ndarray:
    """From padded samples to `n_out` outputs, of which the first lies `phase / up` after one."""
    taps, outputs = _taps(up, down), pad * up + phase + down * np.arange(n_out)
    inputs = up * np.arange(outputs[-1] // up + pad + 1)
    return taps.take(len(taps) // 2 + outputs - inputs[:, None], mode="clip")


@lru_cache(maxsize=32)
def _taps(up: int, down: int) -> np.ndarray:
    """The filter of `resample_poly`, between two zeros."""
    most = max(up, down)
    taps = scipy.signal.firwin(2 * REACH * most + 1, 1 / most, window=("kaiser", 5.0))
    return np.pad(up * taps, 1)
