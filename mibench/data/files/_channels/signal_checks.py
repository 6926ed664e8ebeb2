"""What a signal's own values say about it."""

import numpy as np

BAND = (4.0, 40.0)  # Hz: above drift and below the mains
N_EXCERPTS = 32


def is_signal(values: np.ndarray) -> bool:
    """False for what mostly stands still or only rises. True if there is too little to tell."""
    steps = np.diff(values[np.isfinite(values)].astype(float))
    if len(steps) < 20 or not steps.any():
        return True
    return bool(np.mean(steps != 0) > 0.1 and 0.02 < np.mean(steps >= 0) < 0.98)


def is_code(values: np.ndarray) -> bool:
    """Whether a few values are each held for a while, as markers and labels are."""
    values = values[np.isfinite(values)]
    starts = np.flatnonzero(values[1:] != values[:-1]) + 1
    return 0 < len(starts) < 0.1 * len(values) and len(np.unique(values[starts])) <= 32


def is_measured(values: np.ndarray) -> bool:
    """Whether the values are too many and too fine to be labels."""
    values = values[np.isfinite(values)]
    return len(np.unique(values)) > max(len(values) / 10, 64)


def is_counter(values: np.ndarray) -> bool:
    """Whether the values count up, starting again now and then or not."""
    steps = np.diff(values[np.isfinite(values)].astype(float))
    return len(steps) >= 20 and bool(np.mean(steps > 0) > 0.93)


def may_be_positions(values: np.ndarray) -> bool:
    """Whether the values never fall and mostly rise, as the positions of events do."""
    steps = np.diff(values.astype(float))
    return bool((steps >= 0).all() and np.mean(steps > 0) >= 0.5)


def band_spectra(signals: np.ndarray, sfreq: float, band: tuple[float, float]) -> np.ndarray:
    """The spectra (n_excerpts, n_chans, n_bins) of seconds that are spread over the signals.

    `signals` is (n_chans, n_samples) or (n_trials, n_chans, n_times). The norm of a spectrum is the
    standard deviation within `band`, which neither drift nor the mains enter.
    """
    width = min(max(round(sfreq), 8), signals.shape[-1])
    trials = signals.reshape(-1, *signals.shape[-2:])
    rows = np.linspace(0, len(trials) - 1, N_EXCERPTS, dtype=int)
    starts = np.linspace(0, signals.shape[-1] - width, N_EXCERPTS, dtype=int)
    excerpts = np.array(
        [trials[row, :, at : at + width] for row, at in zip(rows, starts, strict=True)], dtype=float
    )
    excerpts[~np.isfinite(excerpts).all(axis=-1)] = 0
    excerpts -= excerpts[..., :1].copy()
    # The line is fitted where the window has its weight, so that the ends do not tilt it.
    window, line = np.hanning(width), np.vander(np.linspace(-1, 1, width), 2)
    excerpts *= window
    basis = np.linalg.qr(line * window[:, None])[0]
    excerpts -= excerpts @ basis @ basis.T
    frequencies = np.fft.rfftfreq(width, 1 / sfreq)
    in_band = (frequencies >= band[0]) & (frequencies <= band[1])
    return np.fft.rfft(excerpts)[..., in_band] / (np.sqrt(3 / 16) * width)


def compare(signals: np.ndarray, sfreq: float) -> tuple[np.ndarray, np.ndarray]:
    """Each channel's amplitude in the band of EEG, and the channels' absolute correlations there.

    `signals` is (n_chans, n_samples) or (n_trials, n_chans, n_times). A flat channel gives 0.
    """
    spectra = band_spectra(signals, sfreq, BAND)
    norms = np.linalg.norm(spectra, axis=-1, keepdims=True)
    # Excerpts count alike, so that one artefact does not make channels look related.
    shapes = np.hstack(list(spectra / np.where(norms > 0, norms, 1)))
    correlations = np.abs((shapes @ shapes.conj().T).real) / N_EXCERPTS
    return np.median(norms[..., 0], axis=0), correlations


def runs_across(signals: np.ndarray) -> bool:
    """Whether neighbouring channels are alike and successive samples are not, as in no EEG."""
    corner = np.nan_to_num(signals[:256, :256].astype(float))
    corner -= corner.mean(axis=1, keepdims=True)
    power = np.mean(corner**2)
    along, across = np.mean(corner[:, 1:] * corner[:, :-1]), np.mean(corner[1:] * corner[:-1])
    return bool(across > 0.25 * power and along < 0.4 * across)
