"""Whitening of a session by its own mean covariance, and the reference that a decoder stores."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from mibench.data.preprocess import spread_over
from mibench.data.trials import Trials
from mibench.settings import Preprocess

FEWEST_TO_ALIGN = 8  # trials; whitening by fewer removes much of what tells their classes apart
OUTLYING = 10  # times a channel's median power, which marks an artefact
# The same for cued trials: five times the amplitude. The task itself changes their power, and one
# that passes raises the mean power of a hundred trials by less than a quarter.
OUTLYING_TRIAL = 25

# How many trials a stored reference counts as. Other people's covariance is so far from a user's
# that even one trial's weight costs accuracy for minutes; a trace only steadies the first windows.
OWN_WEIGHT, OTHERS_WEIGHT = 1.0, 0.01
MOST_TRIALS = 256  # that it is made of, evenly spread, so that it costs a fold next to nothing


@dataclass(frozen=True)
class Reference:
    """The state of a running alignment: a mean covariance, and how many trials it counts as."""

    covariance: np.ndarray  # (n_chans, n_chans)
    weight: float

    @classmethod
    def of(cls, covariances: np.ndarray, steps: Preprocess) -> "Reference":
        """After one session's covariances (n_trials, n_chans, n_chans), less the artefacts."""
        counted = covariances[~artefacts(covariances)]
        return cls(running_mean(counted, steps), len(counted))


def updated(reference: Reference | None, covariance: np.ndarray, steps: Preprocess) -> Reference:
    """`reference` after one more trial."""
    if reference is None:
        return Reference(covariance, 1)
    mean, weight = reference.covariance, reference.weight + 1
    if steps.align == "riemann":
        from pyriemann.geometry.geodesic import geodesic_riemann

        return Reference(geodesic_riemann(mean, covariance, 1 / weight), weight)
    return Reference(mean + (covariance - mean) / weight, weight)


def without_artefacts(covariances: Iterable[np.ndarray], factor: float = OUTLYING) -> np.ndarray:
    """A mask of the windows in which no channel's power is above `factor` times its median."""
    return _within(np.array([covariance.diagonal() for covariance in covariances]), factor)


def _within(powers: np.ndarray, factor: float) -> np.ndarray:
    medians = np.quantile(powers, 0.5, axis=0, method="lower")  # of two, the quieter
    return (powers <= factor * medians).all(axis=1)


def artefacts(covariances: np.ndarray) -> np.ndarray:
    """A mask of the trials that their session's mean leaves out. It is never all of them."""
    clean = without_artefacts(covariances, OUTLYING_TRIAL)
    return ~clean & clean.any()


class RunningReference:
    """`start` and the windows so far, less those that now look like artefacts.

    One electrode pop would outweigh minutes of signal. A pop in the first window shows only beside
    later ones, so each new window may change which of the earlier ones count.
    """

    def __init__(
        self, start: Reference | None, steps: Preprocess, factor: float = OUTLYING
    ) -> None:
        self.start = self.reference = start
        self.steps, self.factor = steps, factor
        self.counted = np.empty(0, dtype=bool)
        self._covariances: list[np.ndarray] = []
        self._powers: list[np.ndarray] = []

    def add(self, covariance: np.ndarray) -> Reference | None:
        self._covariances.append(covariance)
        self._powers.append(covariance.diagonal())
        before, self.counted = self.counted, _within(np.array(self._powers), self.factor)
        first_new = len(before)
        if not np.array_equal(self.counted[:-1], before):
            self.reference, first_new = self.start, 0
        for number in range(first_new, len(self.counted)):
            if self.counted[number]:
                self.reference = updated(self.reference, self._covariances[number], self.steps)
        return self.reference


def align(
    epochs: np.ndarray,
    steps: Preprocess,
    start: Reference | None = None,
    rejected: np.ndarray | None = None,
) -> np.ndarray:
    """Align one session's trials (n_trials, n_chans, n_times), given in recorded order.

    Artefacts and the trials in the mask `rejected` are whitened, but do not enter the mean.
    Online, trial i is whitened by `start` and trials 0 to i alone.
    """
    if not steps.aligned:
        return epochs
    covariances = covariances_of(epochs)
    kept = np.ones(len(epochs), dtype=bool) if rejected is None else ~rejected
    if steps.align_online:
        return whiten(epochs, _online_means(covariances, kept, steps, start))
    if kept.any():  # otherwise, the session has nothing better to be whitened by
        covariances = covariances[kept]
    covariances = covariances[~artefacts(covariances)]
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


def running_mean(covariances: np.ndarray, steps: Preprocess) -> np.ndarray:
    """The mean (n_chans, n_chans) that a running alignment reaches if it counts all of these."""
    return _running_means(covariances, steps, None)[-1]


def _online_means(
    covariances: np.ndarray, kept: np.ndarray, steps: Preprocess, start: Reference | None
) -> np.ndarray:
    """As in a stream, each trial's mean is of itself and the earlier trials that count so far."""
    means, running = covariances.copy(), RunningReference(start, steps, OUTLYING_TRIAL)
    if kept.any():
        means[kept] = _running_means(covariances[kept], steps, start)
    for number, covariance in enumerate(covariances):
        if kept[number]:
            if not running.counted.all():
                means[number] = updated(running.reference, covariance, steps).covariance
            running.add(covariance)
        elif running.reference:
            means[number] = running.reference.covariance
    return means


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


def covariance_roots(epochs: np.ndarray) -> np.ndarray:
    """For each trial, float32 R (n_chans, n_chans) such that R Rᵀ is its covariance.

    Unlike a covariance, a root has its channels along one axis, as signals do, and keeps its small
    eigenvalues in float32.
    """
    roots = [np.linalg.cholesky(covariances_of(epoch)) for epoch in epochs]
    return np.array(roots, dtype=np.float32)


def stored_reference(
    roots: np.ndarray, rows: np.ndarray, steps: Preprocess, weight: float = OWN_WEIGHT
) -> Reference:
    """Of one session's training trials `roots[rows]`, less the artefacts."""
    found = artefacts(_covariances(roots[rows]))
    return _mean_of(roots, rows[~found], steps, weight)


def fold_reference(
    trials: Trials, train: np.ndarray, subject: str, steps: Preprocess
) -> Reference | None:
    """Of `subject`'s own trials among the rows `train`, or of all those if they are too few."""
    if trials.roots is None:
        return None
    # Artefacts were found in each session, since another session may well be far louder.
    train = train[~trials.artefact[train]]
    own = train[trials.subject[train] == subject]
    if len(own) >= FEWEST_TO_ALIGN:
        return _mean_of(trials.roots, own, steps, OWN_WEIGHT)
    return _mean_of(trials.roots, train, steps, OTHERS_WEIGHT)


def pretraining_reference(sets: Sequence[Trials], steps: Preprocess) -> Reference | None:
    """Of the sets that a network was pre-trained on."""
    parts = [
        each.roots[_spread(np.flatnonzero(~each.rejected & ~each.artefact))]
        for each in sets
        if each.roots is not None
    ]
    if not parts:
        return None
    roots = np.concatenate(parts)
    return _mean_of(roots, np.arange(len(roots)), steps, OTHERS_WEIGHT)


def _mean_of(roots: np.ndarray, rows: np.ndarray, steps: Preprocess, weight: float) -> Reference:
    return Reference(running_mean(_covariances(roots[_spread(rows)]), steps), weight)


def _covariances(roots: np.ndarray) -> np.ndarray:
    roots = roots.astype(np.float64)
    return roots @ roots.swapaxes(1, 2)


def _spread(rows: np.ndarray) -> np.ndarray:
    return rows[spread_over(len(rows), MOST_TRIALS)]
