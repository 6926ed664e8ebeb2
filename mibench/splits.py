"""A fold's three sets of trials, and the check that nothing leaks between them."""

from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from mibench.data.trials import Trials
from mibench.errors import MibenchError


@dataclass(frozen=True)
class Split:
    """Row numbers into a `Trials`."""

    subject: str  # who is tested
    fold: int
    train: np.ndarray
    validation: np.ndarray
    test: np.ndarray

    @property
    def sets(self) -> dict[str, np.ndarray]:
        return {"train": self.train, "validation": self.validation, "test": self.test}

    def describe(self, trials: Trials) -> dict[str, dict[str, str]]:
        """Each set's trial numbers by subject, as text such as "0-79,100"."""
        return {
            name: {
                subject: _ranges(trials.trial[rows[trials.subject[rows] == subject]])
                for subject in dict.fromkeys(trials.subject[rows].tolist())
            }
            for name, rows in self.sets.items()
        }


def _ranges(numbers: np.ndarray) -> str:
    numbers = np.sort(numbers)
    runs = np.split(numbers, np.flatnonzero(np.diff(numbers) > 1) + 1)
    return ",".join(f"{run[0]}-{run[-1]}" if len(run) > 1 else f"{run[0]}" for run in runs)


def overlapping_pairs(trials: Trials) -> np.ndarray:
    """The rows (n_pairs, 2) of trials whose windows share samples of one recording."""
    order = np.lexsort((trials.onset, trials.recording, trials.subject))
    pairs = [np.empty((0, 2), dtype=int)]
    for lag in range(1, len(order)):
        first, second = order[:-lag], order[lag:]
        close = trials.onset[second] - trials.onset[first] < trials.duration - 0.5 / trials.sfreq
        close &= trials.recording[first] == trials.recording[second]
        close &= trials.subject[first] == trials.subject[second]
        if not close.any():
            break
        pairs.append(np.column_stack([first[close], second[close]]))
    return np.concatenate(pairs)


def _touching_test(split: Split, pairs: np.ndarray) -> np.ndarray:
    return pairs[np.isin(pairs, split.test)[:, ::-1]]


def purge(split: Split, pairs: np.ndarray) -> Split:
    """`split` without the training and validation trials that share samples with a test trial."""
    touching = _touching_test(split, pairs)
    train, validation = (rows[~np.isin(rows, touching)] for rows in (split.train, split.validation))
    return replace(split, train=train, validation=validation)


def check_split(split: Split, trials: Trials, pairs: np.ndarray, subjects_apart: bool) -> None:
    """Refuse a split that leaks, or on which not every class can be learned."""
    where = f"Subject {split.subject}, fold {split.fold}"
    for (name, rows), (other, other_rows) in combinations(split.sets.items(), 2):
        shared = np.isin(rows, other_rows).any()
        if subjects_apart:
            shared |= bool(set(trials.subject[rows]) & set(trials.subject[other_rows]))
        if shared:
            raise MibenchError(f"{where}: the {name} and {other} sets overlap. Please report this.")
    if np.isin(_touching_test(split, pairs), np.r_[split.train, split.validation]).any():
        raise MibenchError(
            f"{where}: test trials share samples with training trials, since windows of "
            f"{trials.duration:g} s overlap. Shorten them with preprocess.tmax, or set "
            "protocol.purge=true to leave those training trials out."
        )
    counts = np.bincount(trials.labels[split.train], minlength=len(trials.classes))
    if counts.min() < 2 or not len(split.validation):
        raise MibenchError(
            f"{where}: too few trials, with {counts.min()} of class "
            f"{trials.classes[counts.argmin()]} to train on and {len(split.validation)} to "
            "validate on. Add data, or change the protocol's sizes."
        )
