"""Simple decoders of signals that are not motor imagery, for the group and for each subject."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from mibench.audit.permutation import (
    N_PERMUTATIONS,
    Finding,
    Fold,
    accuracies,
    nearest_mean,
    neighbours,
    of_group,
    of_subjects,
    permutation_test,
)
from mibench.data.channels import canonical
from mibench.data.preprocess import butterworth
from mibench.data.trials import Trials
from mibench.errors import MibenchError
from mibench.runs.plan import Run
from mibench.runs.study import load_config_trials
from mibench.settings import Preprocess

__all__ = ["ALPHA", "MARGIN", "N_PERMUTATIONS", "Control", "Controls", "permutation_test"]

# A control is flagged if it is significant at 5 % over all five, and large enough to matter.
# Half of its ALPHA goes to the group, and half to all of its subjects.
ALPHA, MARGIN = 0.01, 0.05
N_BLOCKS = 5  # of a subject's own trials
EYE_PAIRS = [("F7", "F8"), ("AF7", "AF8"), ("F9", "F10"), ("FP1", "FP2"), ("F5", "F6")]
MUSCLE_BAND = (45.0, 95.0)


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
        plain = {"channels": self.trials.ch_names, "band": None, "bad_trials": "drop"}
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
            raise MibenchError("The files do not tell in which order the classes were recorded.")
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
            return Control(name, description, not_run="Too few trials hold this signal.")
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
