"""The reference that a decoder stores, from which a running alignment starts."""

from collections.abc import Sequence

import numpy as np

from mibench.data.align import FEWEST_TO_ALIGN, Reference, covariances_of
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
    """Of the training trials `roots[rows]`."""
    chosen = roots[_spread(rows)].astype(np.float64)
    return Reference(Reference.of(chosen @ chosen.swapaxes(1, 2), steps).covariance, weight)


def fold_reference(
    trials: Trials, train: np.ndarray, subject: str, steps: Preprocess
) -> Reference | None:
    """Of `subject`'s own trials among the rows `train`, or of all those if they are too few."""
    if trials.roots is None:
        return None
    own = train[trials.subject[train] == subject]
    if len(own) >= FEWEST_TO_ALIGN:
        return stored_reference(trials.roots, own, steps)
    return stored_reference(trials.roots, train, steps, OTHERS_WEIGHT)


def pretraining_reference(sets: Sequence[Trials], steps: Preprocess) -> Reference | None:
    """Of the sets that a network was pre-trained on."""
    parts = [each.roots[_spread(np.arange(len(each)))] for each in sets if each.roots is not None]
    if not parts:
        return None
    roots = np.concatenate(parts)
    return stored_reference(roots, np.arange(len(roots)), steps, OTHERS_WEIGHT)


def _spread(rows: np.ndarray) -> np.ndarray:
    return rows[np.linspace(0, len(rows) - 1, min(len(rows), MOST_TRIALS)).round().astype(int)]
