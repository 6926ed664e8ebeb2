"""Simple decoders of signals that are not motor imagery, and their exact tests.

Each is fitted again to every permutation of the labels. Shuffling a decoder's predictions instead
would raise too many alarms, since cross-validated predictions depend on each other.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from mibench.data.channels import canonical
from mibench.data.preprocess import butterworth
from mibench.data.trials import Trials
from mibench.errors import MibenchError
from mibench.runs.plan import Run
from mibench.runs.study import load_config_trials
from mibench.settings import Preprocess

N_PERMUTATIONS = 1999
UNSCORED = -1

# From labellings (n_trials, n_labellings) to the predictions for each, or UNSCORED.
Decode = Callable[[np.ndarray], np.ndarray]
Fold = tuple[np.ndarray, np.ndarray]  # the rows to train on, and those to predict
__all__ = ["ALPHA", "MARGIN", "N_PERMUTATIONS", "Control", "Controls", "permutation_test"]

# A control is flagged if it is significant at 5 % over all five, and large enough to matter.
# Half of its ALPHA goes to the group, and half to all of its subjects.
ALPHA, MARGIN = 0.01, 0.05
N_BLOCKS = 5  # of a subject's own trials
EYE_PAIRS = [("F7", "F8"), ("AF7", "AF8"), ("F9", "F10"), ("FP1", "FP2"), ("F5", "F6")]
MUSCLE_BAND = (45.0, 95.0)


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


@dataclass(frozen=True)
class Control:
    name: str
    description: str
    accuracy: float | None = None  # balanced, as a mean over subjects
    p: float | None = None
    flagged: bool = False
    not_run: str | None = None
    group_flagged: bool = False
    subjects: dict[str, float] = field(default_factory=dict)  # those flagged, with their accuracy


class Controls:
    """A control's method gives features (n_trials, n_features), NaN where a trial lacks."""

    def __init__(self, run: Run) -> None:
        self.run, self.trials = run, run.study.trials
        self.splits = [run.study.splits[key] for key in run.requested]
        self.tested = list(dict.fromkeys(split.subject for split in self.splits))

    def _reload(self, **settings: Any) -> Trials:
        """The study's trials without the run's filters, scaling or alignment."""
        window = {"tmin": self.trials.tmin, "tmax": self.trials.tmin + self.trials.duration}
        plain = {"channels": self.trials.picked, "band": None, "bad_trials": "drop"}
        rate = {"sfreq": min(self.trials.recorded_sfreq, 200)}
        steps = Preprocess(**window | plain | rate | settings, edges=self.trials.edges)
        return load_config_trials(self.run.config.model_copy(update={"preprocess": steps}))

    def _features(self, trials: Trials, measure: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """`measure` of each subject's signals, in the rows of the run's own trials."""
        values = np.concatenate(
            [measure(trials.signals[trials.subject == s]) for s in trials.subjects]
        )
        rows = {key: row for row, key in enumerate(zip(trials.subject, trials.trial, strict=True))}
        own = zip(self.trials.subject, self.trials.trial, strict=True)
        with_nan_last = np.vstack([values, np.full(values.shape[1], np.nan)])
        return with_nan_last[[rows.get(key, -1) for key in own]]

    def _power(self, trials: Trials, *bands: tuple[float, float]) -> np.ndarray:
        def measure(signals: np.ndarray) -> np.ndarray:
            powers = [
                butterworth(signals, trials.sfreq, band, edges=trials.edges).var(axis=-1)
                for band in bands
            ]
            logs = np.log(np.hstack(powers) + 1e-12)
            return logs - logs.mean(axis=0)

        return self._features(trials, measure)

    @cached_property
    def _unfiltered(self) -> Trials:
        return self._reload()

    def eyes(self) -> np.ndarray:
        known = {canonical(name) for name in self.trials.all_ch_names}
        pair = next((list(pair) for pair in EYE_PAIRS if known.issuperset(pair)), [])
        if not (pair or self.trials.eog):
            raise MibenchError(
                "The data have no EOG channel and no frontal pair such as F7 and F8."
            )
        trials = self._reload(channels=pair + self.trials.eog)

        def measure(signals: np.ndarray) -> np.ndarray:
            if pair:
                signals = np.concatenate([signals[:, :1] - signals[:, 1:2], signals[:, 2:]], axis=1)
            slow = butterworth(signals, trials.sfreq, (None, 4.0), edges=trials.edges)
            slow = slow[..., :: round(trials.sfreq / 10)]
            drift = slow[..., 1:] - slow[..., :1]
            return (drift / drift.std(axis=(0, 2), keepdims=True)).reshape(len(drift), -1)

        return self._features(trials, measure)

    def before_cue(self) -> np.ndarray:
        try:
            trials = self._reload(tmin=-1.0, tmax=0.0)
        except MibenchError as error:
            raise MibenchError("The data do not hold the second before the cue.") from error
        return self._power(trials, (8.0, 13.0), (13.0, 30.0))

    def muscle(self) -> np.ndarray:
        low, high = MUSCLE_BAND[0], min(MUSCLE_BAND[1], 0.475 * self.trials.recorded_sfreq)
        if high < low + 10:
            raise MibenchError(f"The data end at {self.trials.recorded_sfreq / 2:g} Hz.")
        return self._power(self._unfiltered, (low, high))

    @cached_property
    def _chronology(self) -> np.ndarray:
        trials = self.trials
        return np.lexsort((trials.trial, np.nan_to_num(trials.onset), trials.recording))

    def order(self) -> np.ndarray:
        """Each trial's place in its subject's recordings: by its time, where that is known."""
        if not self.trials.ordered:
            raise MibenchError("The files do not say in which order the classes were recorded.")
        return np.argsort(self._chronology)[:, None].astype(float)

    def rhythms(self) -> np.ndarray:
        return self._power(self._unfiltered, (8.0, 13.0), (13.0, 30.0))

    def score_all(self) -> list[Control]:
        return [
            self._score("eyes", "frontal or EOG drift below 4 Hz", self.eyes),
            self._score("before the cue", "8-30 Hz power in the last second", self.before_cue),
            self._score("muscle", "power above 45 Hz", self.muscle),
            self._score("trial order", "its neighbours' classes in its session", self.order),
            self._score("shuffled labels", "8-30 Hz power against random labels", self.rhythms),
            self._score("rhythms", "8-30 Hz power: for comparison, never flagged", self.rhythms),
        ]

    def _score(self, name: str, description: str, measure: Callable[[], np.ndarray]) -> Control:
        try:
            features = measure()
        except MibenchError as error:
            return Control(name, description, not_run=str(error))
        labels, subject = self._labels(name), self.trials.subject
        n_classes = len(self.trials.classes)
        if name == "trial order":
            together = alone = accuracies(neighbours(self._sessions(), n_classes), labels, subject)
        else:
            together, alone = (
                accuracies(nearest_mean(features, folds, n_classes), labels, subject)
                for folds in (self._run_folds(), self._own_folds())
            )
        if not (together and alone):
            return Control(name, description, not_run="Too few trials contain this signal.")
        group = of_group(together)
        if name == "rhythms":
            return Control(name, description, group.accuracy, group.p)
        flagged_subjects = {
            who: found.accuracy for who, found in of_subjects(alone).items() if _is_confound(found)
        }
        group_flagged = _is_confound(group)
        return Control(
            name,
            description,
            group.accuracy,
            group.p,
            flagged=group_flagged or bool(flagged_subjects),
            group_flagged=group_flagged,
            subjects=flagged_subjects,
        )

    def _labels(self, name: str) -> np.ndarray:
        rng, labels = np.random.default_rng(1), self.trials.labels.copy()
        if name == "shuffled labels":
            for subject in self.trials.subjects:
                own = self.trials.subject == subject
                labels[own] = rng.permutation(labels[own])
        return labels

    def _run_folds(self) -> list[Fold]:
        """The run's own splits. Those that differ only in their validation trials are one."""
        folds = {split.test.tobytes(): split for split in self.splits}.values()
        return [(np.r_[split.train, split.validation], split.test) for split in folds]

    def _in_order(self) -> list[np.ndarray]:
        """Each tested subject's rows, as they were recorded."""
        rows = self._chronology
        return [rows[self.trials.subject[rows] == subject] for subject in self.tested]

    def _own_folds(self) -> list[Fold]:
        """Within each subject, since one person's confound need not be anyone else's."""
        return [
            (np.setdiff1d(own, block), block)
            for own in self._in_order()
            for block in np.array_split(own, N_BLOCKS)
        ]

    def _sessions(self) -> list[np.ndarray]:
        session = self.trials.session
        return [own[session[own] == name] for own in self._in_order() for name in set(session[own])]


def _is_confound(finding: Finding) -> bool:
    return finding.p <= ALPHA / 2 and finding.accuracy >= finding.chance + MARGIN
