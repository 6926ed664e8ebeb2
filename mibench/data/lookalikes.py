"""A spot check for overlapping crops that were each filtered or resampled after they were cut.

They share no exact samples, so they have no landmark in common. This sees that a study has such
crops, and not which all of them are.
"""

import math

import numpy as np

N_PROBES = 16
PROBE_SECONDS = 0.4
CLOSER = 10  # a copy differs from its probe this many times less than the typical trial does


def find_lookalikes(signals: np.ndarray, sfreq: float) -> list[tuple[int, int]]:
    """For a few of the trials (n_trials, n_chans, n_times), another that holds its middle."""
    from scipy import fft

    length, n_times = round(PROBE_SECONDS * sfreq), signals.shape[-1]
    if len(signals) < N_PROBES or not 16 <= length <= n_times // 2:
        return []
    stride = math.ceil(signals.shape[1] / 4)
    trials = np.diff(signals[:, ::stride])  # up to four channels, less drift
    spectra, n_starts = fft.rfft(trials, n_times), trials.shape[-1] - length + 1
    energy = np.pad(np.square(trials, dtype=float).sum(axis=1).cumsum(axis=1), [(0, 0), (1, 0)])
    norms = np.sqrt(energy[:, length:] - energy[:, :-length] + 1e-12)
    start, pairs = n_starts // 2, []
    for row in np.linspace(0, len(trials) - 1, N_PROBES).astype(int).tolist():
        probe = fft.rfft(trials[row, :, start : start + length], n_times)
        products = fft.irfft((spectra * probe.conj()).sum(axis=1), n_times)[:, :n_starts]
        correlation = products / (norms * norms[row, start])
        correlation[:, start - 1 : start + 2] = 0  # the trial itself, and any evoked response
        misfit = 1 - correlation.max(axis=1)
        misfit[row] = 1
        copies = np.flatnonzero(CLOSER * misfit < np.median(misfit))
        pairs += [(row, other) for other in copies.tolist()]
    return pairs
