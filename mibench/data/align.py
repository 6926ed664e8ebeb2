"""Whitening of a session by its own mean covariance, which needs no labels."""

import numpy as np

from mibench.settings import Preprocess


def align(epochs: np.ndarray, steps: Preprocess) -> np.ndarray:
    """Align one session's trials (n_trials, n_chans, n_times), given in recorded order.

    Online, trial i is whitened by trials 0 to i alone.
    """
    if not steps.aligned:
        return epochs
    signals = epochs.astype(np.float64)
    covariances = signals @ signals.swapaxes(1, 2) / signals.shape[-1]
    # A slight ridge, since an average reference leaves the covariances singular.
    power = np.einsum("ncc->n", covariances) / signals.shape[1]
    covariances += (1e-6 * power + 1e-12)[:, None, None] * np.eye(signals.shape[1])
    mean = _riemann_mean if steps.align == "riemann" else _euclidean_mean
    values, vectors = np.linalg.eigh(mean(covariances, steps.align_online))
    whitener = vectors / np.sqrt(values)[..., None, :] @ vectors.swapaxes(-1, -2)
    return (whitener @ signals).astype(np.float32)


def _euclidean_mean(covariances: np.ndarray, online: bool) -> np.ndarray:
    if not online:
        return covariances.mean(axis=0)
    return covariances.cumsum(axis=0) / np.arange(1, len(covariances) + 1)[:, None, None]


def _riemann_mean(covariances: np.ndarray, online: bool) -> np.ndarray:
    from pyriemann.geometry.geodesic import geodesic_riemann
    from pyriemann.geometry.mean import mean_riemann

    if not online:
        return mean_riemann(covariances)
    means = [covariances[0]]
    for count, covariance in enumerate(covariances[1:], start=2):
        means.append(geodesic_riemann(means[-1], covariance, 1 / count))
    return np.stack(means)
