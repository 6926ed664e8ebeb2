"""Whitening of a session by its own mean covariance, which needs no labels."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from mibench.settings import Preprocess

FEWEST_TO_ALIGN = 8  # trials; whitening by fewer removes much of what tells their classes apart
OUTLYING = 10  # times a channel's median power, which marks an artefact


@dataclass(frozen=True)
class Reference:
    """The state of a running alignment: a mean covariance, and how many trials it counts as."""

    covariance: np.ndarray  # (n_chans, n_chans)
    weight: float

    @classmethod
    def of(cls, covariances: np.ndarray, steps: Preprocess) -> "Reference":
        """After trials with these covariances (n_trials, n_chans, n_chans)."""
        return cls(_running_means(covariances, steps, None)[-1], len(covariances))


def updated(reference: Reference | None, covariance: np.ndarray, steps: Preprocess) -> Reference:
    """`reference` after one more trial."""
    if reference is None:
        return Reference(covariance, 1)
    mean, weight = reference.covariance, reference.weight + 1
    if steps.align == "riemann":
        from pyriemann.geometry.geodesic import geodesic_riemann

        return Reference(geodesic_riemann(mean, covariance, 1 / weight), weight)
    return Reference(mean + (covariance - mean) / weight, weight)


def without_artefacts(covariances: Iterable[np.ndarray]) -> np.ndarray:
    """A mask of the windows in which no channel's power is far above its median."""
    powers = np.array([covariance.diagonal() for covariance in covariances])
    medians = np.quantile(powers, 0.5, axis=0, method="lower")  # of two, the quieter
    return (powers <= OUTLYING * medians).all(axis=1)


class RunningReference:
    """`start` and the windows so far, less those that now look like artefacts.

    One electrode pop would outweigh minutes of signal. A pop in the first window shows only beside
    later ones, so each new window may change which of the earlier ones count.
    """

    def __init__(self, start: Reference | None, steps: Preprocess) -> None:
        self.start = self.reference = start
        self.steps = steps
        self._covariances: list[np.ndarray] = []
        self._counted = np.empty(0, dtype=bool)

    def add(self, covariance: np.ndarray) -> Reference | None:
        self._covariances.append(covariance)
        before, self._counted = self._counted, without_artefacts(self._covariances)
        first_new = len(before)
        if not np.array_equal(self._counted[:-1], before):
            self.reference, first_new = self.start, 0
        for number in range(first_new, len(self._counted)):
            if self._counted[number]:
                self.reference = updated(self.reference, self._covariances[number], self.steps)
        return self.reference


def align(epochs: np.ndarray, steps: Preprocess, start: Reference | None = None) -> np.ndarray:
    """Align one session's trials (n_trials, n_chans, n_times), given in recorded order.

    Online, trial i is whitened by `start` and trials 0 to i alone.
    """
    if not steps.aligned:
        return epochs
    covariances = covariances_of(epochs)
    if steps.align_online:
        return whiten(epochs, _running_means(covariances, steps, start))
    if steps.align == "riemann":
        from pyriemann.geometry.mean import mean_riemann

        return whiten(epochs, mean_riemann(covariances))
    return whiten(epochs, covariances.mean(axis=0))


def covariances_of(epochs: np.ndarray) -> np.ndarray:
    """(..., n_chans, n_times) to float64 (..., n_chans, n_chans)."""
    signals, n_chans = epochs.astype(np.float64), epochs.shape[-2]
    covariances = signals @ signals.swapaxes(-1, -2) / signals.shape[-1]
    # A slight ridge, since an average reference leaves the covariances singular.
    power = np.einsum("...cc->...", covariances) / n_chans
    return covariances + (1e-6 * power + 1e-12)[..., None, None] * np.eye(n_chans)


def whiten(epochs: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """`epochs` as float32, times the inverse root of `covariance`: one for all, or one each."""
    values, vectors = np.linalg.eigh(covariance)
    whitener = vectors / np.sqrt(values)[..., None, :] @ vectors.swapaxes(-1, -2)
    return (whitener @ epochs.astype(np.float64)).astype(np.float32)


def _running_means(
    covariances: np.ndarray, steps: Preprocess, start: Reference | None
) -> np.ndarray:
    if steps.align == "riemann":
        means = []
        for covariance in covariances:
            start = updated(start, covariance, steps)
            means.append(start.covariance)
        return np.stack(means)
    sums, counts = covariances.cumsum(axis=0), np.arange(1.0, len(covariances) + 1)
    if start:
        sums += start.weight * start.covariance
        counts += start.weight
    return sums / counts[:, None, None]
