"""Simple decoders of signals that are not motor imagery, scored on a run's own splits."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from sklearn.linear_model import LogisticRegression
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from mibench.data.channels import canonical
from mibench.data.preprocess import butterworth
from mibench.data.trials import Trials
from mibench.errors import MibenchError
from mibench.runs.plan import Run
from mibench.runs.study import load_config_trials
from mibench.settings import Preprocess

# A control is flagged if it is significant at 5 % over all five, and large enough to matter.
ALPHA, MARGIN = 0.01, 0.05
N_PERMUTATIONS = 1999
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


class Controls:
    """A control's method gives features (n_trials, n_features), NaN where a trial lacks."""

    def __init__(self, run: Run) -> None:
        self.run, self.trials = run, run.study.trials
        self.splits = [run.study.splits[key] for key in run.requested]

    def _reload(self, **settings: Any) -> Trials:
        """The study's trials without the run's filters, scaling or alignment."""
        window = {"tmin": self.trials.tmin, "tmax": self.trials.tmin + self.trials.duration}
        plain = {"channels": self.trials.ch_names, "band": None, "bad_trials": "drop"}
        rate = {"sfreq": min(self.trials.recorded_sfreq, 200)}
        steps = Preprocess(**window | plain | rate | settings)
        return load_config_trials(self.run.config.model_copy(update={"preprocess": steps}))

    def _features(self, trials: Trials, measure: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """`measure` of each subject's signals, in the rows of the run's own trials."""
        values = np.concatenate(
            [measure(trials.signals[trials.subject == s]) for s in trials.subjects]
        )
        rows = {key: row for row, key in enumerate(zip(trials.subject, trials.trial, strict=True))}
        own = zip(self.trials.subject, self.trials.trial, strict=True)
        return np.vstack([values, np.full(values.shape[1], np.nan)])[[rows.get(k, -1) for k in own]]

    def _power(self, trials: Trials, *bands: tuple[float, float]) -> np.ndarray:
        def measure(signals: np.ndarray) -> np.ndarray:
            powers = [butterworth(signals, trials.sfreq, band).var(axis=-1) for band in bands]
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
            slow = butterworth(signals, trials.sfreq, (None, 4.0))[..., :: round(trials.sfreq / 10)]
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

    def order(self) -> np.ndarray:
        return self.trials.trial[:, None].astype(float)

    def rhythms(self) -> np.ndarray:
        return self._power(self._unfiltered, (8.0, 13.0), (13.0, 30.0))

    def score_all(self) -> list[Control]:
        return [
            self._score("eyes", "frontal or EOG drift below 4 Hz", self.eyes),
            self._score("before the cue", "8-30 Hz power in the last second", self.before_cue),
            self._score("muscle", "power above 45 Hz", self.muscle),
            self._score("trial order", "the trial's number alone", self.order),
            self._score("shuffled labels", "8-30 Hz power against random labels", self.rhythms),
            self._score("rhythms", "8-30 Hz power: for comparison, never flagged", self.rhythms),
        ]

    def _score(self, name: str, description: str, measure: Callable[[], np.ndarray]) -> Control:
        try:
            features = measure()
        except MibenchError as error:
            return Control(name, description, not_run=str(error))
        rng, labels = np.random.default_rng(0), self.trials.labels.copy()
        if name == "shuffled labels":
            for subject in self.trials.subjects:
                own = self.trials.subject == subject
                labels[own] = rng.permutation(labels[own])
        usable = np.isfinite(features).all(axis=1)
        votes = np.zeros((len(labels), len(self.trials.classes)))
        for split in self.splits:
            known = np.r_[split.train, split.validation]
            train, test = known[usable[known]], split.test[usable[split.test]]
            if len(test) and len(np.unique(labels[train])) == votes.shape[1]:
                model = _model(name, len(train)).fit(features[train], labels[train])
                votes[test] += model.predict_proba(features[test])
        if not (scored := votes.any(axis=1)).any():
            return Control(name, description, not_run="Too few trials hold this signal.")
        predicted = votes[scored].argmax(axis=1)
        accuracy, chance, p = permutation_test(
            labels[scored], predicted, self.trials.subject[scored]
        )
        flagged = name != "rhythms" and p < ALPHA and accuracy >= chance + MARGIN
        return Control(name, description, accuracy, p, flagged)


def _model(name: str, n_trials: int) -> Any:
    if name == "trial order":
        return KNeighborsClassifier(min(5, n_trials), weights="distance")
    return make_pipeline(
        StandardScaler(), LogisticRegression(class_weight="balanced", max_iter=500)
    )


def permutation_test(
    labels: np.ndarray, predicted: np.ndarray, subjects: np.ndarray
) -> tuple[float, float, float]:
    """The mean balanced accuracy of the subjects, its chance level, and its one-sided p.

    Predictions are shuffled within each subject, and each test trial counts once.
    """
    rng, scores = np.random.default_rng(0), []
    for subject in np.unique(subjects):
        truth, guesses = labels[subjects == subject], predicted[subjects == subject]
        weights = 1 / (np.bincount(truth)[truth] * len(np.unique(truth)))
        shuffled = rng.permuted(np.tile(guesses, (N_PERMUTATIONS, 1)), axis=1)
        scores.append((np.vstack([guesses, shuffled]) == truth) @ weights)
    means = np.mean(scores, axis=0)
    return float(means[0]), float(means[1:].mean()), float(np.mean(means >= means[0] - 1e-12))
