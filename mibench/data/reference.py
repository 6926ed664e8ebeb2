"""The reference that a decoder stores, from which a running alignment starts."""

from collections.abc import Sequence

import numpy as np

from mibench.data.align import FEWEST_TO_ALIGN, Reference, artefacts, covariances_of, running_mean
from mibench.data.trials import Trials
from mibench.settings import Preprocess

# How many trials it counts as. Other people's covariance is so far from a user's that even one
# trial's weight costs accuracy for minutes; a trace of it only steadies the first windows.
OWN_WEIGHT, OTHERS_WEIGHT = 1.0, 0.01
MOST_TRIALS = 256  # that it is made of, evenly spread, so that it costs a fold next to nothing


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
    return rows[np.linspace(0, len(rows) - 1, min(len(rows), MOST_TRIALS)).round().astype(int)]
