"""Exact tests of simple decoders: each is fitted again to every permutation of the labels.

Shuffling a decoder's predictions instead would raise too many alarms, since cross-validated
predictions depend on each other.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

N_PERMUTATIONS = 1999
UNSCORED = -1

# From labellings (n_trials, n_labellings) to the predictions for each, or UNSCORED.
Decode = Callable[[np.ndarray], np.ndarray]
Fold = tuple[np.ndarray, np.ndarray]  # the rows to train on, and those to predict


def nearest_mean(features: np.ndarray, folds: list[Fold], n_classes: int) -> Decode:
    """Names the nearest class mean of the whitened `features`, as a shrunken LDA does."""
    usable = np.isfinite(features).all(axis=1)
    folds = [(train[usable[train]], test[usable[test]]) for train, test in folds]

    def decode(labellings: np.ndarray) -> np.ndarray:
        predicted = np.full(labellings.shape, UNSCORED, dtype=labellings.dtype)
        for train, test in folds:
            if len(train) < 2 or not len(test):
                continue
            known, unknown = _whiten(features[train], features[test])
            closeness = []
            for label in range(n_classes):
                members = (labellings[train] == label).astype(np.float32)
                counts = members.sum(axis=0)
                means = known.T @ members / counts.clip(min=1)
                score = unknown @ means - 0.5 * np.sum(means**2, axis=0)
                closeness.append(np.where(counts > 0, score, -np.inf))
            predicted[test] = np.argmax(closeness, axis=0)
        return predicted

    return decode


def _whiten(train: np.ndarray, test: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    mean, spread = train.mean(axis=0), train.std(axis=0) + 1e-12
    train, test = (train - mean) / spread, (test - mean) / spread
    values, vectors = np.linalg.eigh(train.T @ train / len(train))
    shrinkage = max(train.shape[1] / len(train), 0.01)
    whitener = vectors / np.sqrt(values + shrinkage)
    return (train @ whitener).astype(np.float32), (test @ whitener).astype(np.float32)


def neighbours(sequences: list[np.ndarray], n_classes: int) -> Decode:
    """Names the class of the trials just before and after, within each sequence of rows."""
    # No two sets of these weigh the same, so there are no ties.
    weights = {-1: 1.0, 1: 0.9, -2: 0.45, 2: 0.3}

    def decode(labellings: np.ndarray) -> np.ndarray:
        predicted = np.full(labellings.shape, UNSCORED, dtype=labellings.dtype)
        for rows in (rows for rows in sequences if len(rows) > 1):
            members = labellings[rows, :, None] == np.arange(n_classes)
            padded = np.pad(members, [(2, 2), (0, 0), (0, 0)])
            votes = [w * padded[2 + lag : 2 + lag + len(rows)] for lag, w in weights.items()]
            predicted[rows] = np.sum(votes, axis=0).argmax(axis=2)
        return predicted

    return decode


def accuracies(decode: Decode, labels: np.ndarray, subjects: np.ndarray) -> dict[str, np.ndarray]:
    """Each scored subject's balanced accuracy: on `labels`, then on each permutation of them."""
    rng = np.random.default_rng(0)
    owned = {name: np.flatnonzero(subjects == name) for name in dict.fromkeys(subjects.tolist())}
    labellings = np.tile(labels.astype(np.int16)[:, None], 1 + N_PERMUTATIONS)
    for rows in owned.values():
        labellings[rows, 1:] = rng.permuted(labellings[rows, 1:], axis=0)
    predicted = np.hstack([decode(part) for part in np.array_split(labellings, 4, axis=1)])
    scores = {}
    for name, rows in owned.items():
        if len(scored := rows[predicted[rows, 0] != UNSCORED]):
            scores[name] = _balanced_accuracy(labellings[scored], predicted[scored])
    return scores


def _balanced_accuracy(truth: np.ndarray, predicted: np.ndarray) -> np.ndarray:
    members = truth == np.unique(truth)[:, None, None]
    counts, right = members.sum(axis=1), (members & (truth == predicted)).sum(axis=1)
    return (right / counts.clip(min=1)).sum(axis=0) / (counts > 0).sum(axis=0)


@dataclass(frozen=True)
class Finding:
    accuracy: float
    chance: float
    p: float


def of_group(scores: dict[str, np.ndarray]) -> Finding:
    means = np.mean(list(scores.values()), axis=0)
    return Finding(float(means[0]), float(means.mean()), float(np.mean(means >= means[0] - 1e-12)))


def of_subjects(scores: dict[str, np.ndarray]) -> dict[str, Finding]:
    """Each p is corrected for all subjects, by the permutations' largest z (Westfall and Young)."""
    z = {name: (each - each.mean()) / (each.std() + 1e-12) for name, each in scores.items()}
    largest = np.max(list(z.values()), axis=0)
    return {
        name: Finding(
            float(each[0]), float(each.mean()), float(np.mean(largest >= z[name][0] - 1e-9))
        )
        for name, each in scores.items()
    }


def permutation_test(
    labels: np.ndarray, predicted: np.ndarray, subjects: np.ndarray
) -> tuple[float, float, float]:
    """The subjects' mean balanced accuracy, its chance level and its one-sided p, for a decoder
    that cannot be fitted again."""

    def decode(labellings: np.ndarray) -> np.ndarray:
        return np.broadcast_to(predicted[:, None], labellings.shape)

    finding = of_group(accuracies(decode, labels, subjects))
    return finding.accuracy, finding.chance, finding.p
