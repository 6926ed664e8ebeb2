"""A fold's three sets of trials, and the check that nothing leaks between them."""

from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any

import numpy as np

from mibench.data.identity import sharing_landmarks
from mibench.data.trials import Trials
from mibench.errors import MibenchError

_CORRECT = "Correct the protocol's `folds` method, or the splitter in protocol.cv."


@dataclass(frozen=True)
class Split:
    """Row numbers into a `Trials`."""

    subject: str  # who is tested
    fold: int
    train: np.ndarray
    validation: np.ndarray
    test: np.ndarray
    has_sources: bool = False  # other subjects train beside the tested one, who may have no trial

    @property
    def sets(self) -> dict[str, np.ndarray]:
        return {"train": self.train, "validation": self.validation, "test": self.test}

    def without_validation(self) -> "Split":
        """The split in which the validation trials train too."""
        everything = np.r_[self.train, self.validation]
        return replace(self, train=everything, validation=self.validation[:0])

    def describe(self, trials: Trials) -> dict[str, dict[str, str]]:
        """Each set's trial numbers by subject, as text such as "0-79,100"."""
        return {
            name: _by_subject(trials.trial[rows], trials.subject[rows])
            for name, rows in self.sets.items()
        }


def _by_subject(numbers: np.ndarray, owners: np.ndarray) -> dict[str, str]:
    return {name: _ranges(numbers[owners == name]) for name in dict.fromkeys(owners.tolist())}


def _ranges(numbers: np.ndarray) -> str:
    numbers = np.sort(numbers)
    runs = np.split(numbers, np.flatnonzero(np.diff(numbers) > 1) + 1)
    return ",".join(f"{run[0]}-{run[-1]}" if len(run) > 1 else f"{run[0]}" for run in runs)


def as_sets(fold: Any, names: tuple[str, ...], n_trials: int, where: str) -> list[np.ndarray]:
    """What a protocol or splitter gave as one fold, as an array of row numbers for each name."""
    if not (isinstance(fold, tuple | list) and len(fold) == len(names)):
        raise MibenchError(f"{where}: a fold must be the tuple ({', '.join(names)}). {_CORRECT}")
    for name, rows in zip(names, fold, strict=True):
        if fault := _fault_in(rows, n_trials, may_be_empty=name == "validation"):
            raise MibenchError(f"{where}: the {name} set {fault}. {_CORRECT}")
    return [np.asarray(rows, dtype=int) for rows in fold]


def _fault_in(given: Any, n_trials: int, may_be_empty: bool) -> str | None:
    try:
        rows = np.asarray(given)
    except ValueError:  # lists of unequal lengths
        rows = np.asarray(None)
    if rows.ndim != 1:
        return "is not a one-dimensional array of row numbers"
    if not len(rows):
        return None if may_be_empty else "is empty, perhaps because there are too few trials"
    if rows.dtype.kind not in "iu":
        return f"holds {rows.dtype} values, not row numbers such as np.flatnonzero(mask) gives"
    if len(outside := rows[(rows < 0) | (rows >= n_trials)]):
        return f"holds row {outside[0]}, but the rows are 0 to {n_trials - 1}"
    if (counts := np.bincount(rows.astype(int))).max() > 1:
        return f"holds row {counts.argmax()} more than once"
    return None


def overlapping_pairs(trials: Trials) -> np.ndarray:
    """The rows (n_pairs, 2) of trials that share raw samples, by position or by their signals."""
    order = np.lexsort((trials.onset, trials.recording, trials.subject))
    pairs = [sharing_landmarks(trials.landmarks, len(trials))]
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


def without_rejected(split: Split, trials: Trials, test_too: bool) -> Split:
    """`split` without the trials that `preprocess.reject` or their files reject."""
    kept = {name: rows[~trials.rejected[rows]] for name, rows in split.sets.items()}
    test = kept["test"] if test_too else split.test
    if len(split.test) and not len(test):
        raise MibenchError(
            f"Subject {split.subject}, fold {split.fold}: every test trial is rejected. Raise "
            "preprocess.reject, or leave the subject out with 'subjects=[...]'."
        )
    return replace(split, train=kept["train"], validation=kept["validation"], test=test)


def check_split(split: Split, trials: Trials, pairs: np.ndarray, subjects_apart: bool) -> None:
    """Refuse a split that leaks, or on which not every class can be learned."""
    where = f"Subject {split.subject}, fold {split.fold}"
    for (name, rows), (other, other_rows) in combinations(split.sets.items(), 2):
        overlap = f"{where}: the {name} and {other} sets overlap"
        if len(shared := np.intersect1d(rows, other_rows)):
            raise MibenchError(f"{overlap} in {len(shared)} trials, so they leak. {_CORRECT}")
        if subjects_apart and (both := set(trials.subject[rows]) & set(trials.subject[other_rows])):
            raise MibenchError(
                f"{overlap} in subject {min(both)}, but a protocol across subjects must keep each "
                f"subject in one set. {_CORRECT}"
            )
    if strangers := sorted(set(trials.subject[split.test].tolist()) - {split.subject}):
        raise MibenchError(
            f"{where}: the test set holds trials of subject {strangers[0]}, and it may hold only "
            f"the tested subject's, which the mask `own` marks. {_CORRECT}"
        )
    leaking = np.intersect1d(_touching_test(split, pairs), np.r_[split.train, split.validation])
    if len(leaking):
        raise MibenchError(f"{where}: {_explain_leak(split, trials, leaking)}")
    counts = np.bincount(trials.labels[split.train], minlength=len(trials.classes))
    if counts.min() < 2:  # whether validation trials are needed depends on the method
        remedy = "Add data, or change the protocol's sizes"
        if trials.rejected.any():
            remedy = f"{trials.rejected.sum()} trials are rejected: raise preprocess.reject"
        elif len(pairs):
            remedy = (
                "The trials overlap too much for this protocol: use protocol=kfold or protocol=loso"
            )
        raise MibenchError(
            f"{where}: too few trials, with {counts.min()} of class "
            f"{trials.classes[counts.argmin()]} to train on and {len(split.validation)} to "
            f"validate on. {remedy}."
        )


def _explain_leak(split: Split, trials: Trials, leaking: np.ndarray) -> str:
    if others := set(trials.subject[leaking].tolist()) - {split.subject}:
        return (
            f"test trials share samples with trials of subject {', '.join(sorted(others))}, so one "
            "recording is there under two names. Leave one out with 'subjects=[...]'."
        )
    return (
        f"test trials share samples with {len(leaking)} training trials, since windows of "
        f"{trials.duration:g} s overlap. Set protocol.purge=true to leave those training trials "
        "out, or shorten the windows with preprocess.tmax until they are apart."
    )
