"""Scores a study's trials with a decoder, and finds out whether it adapts to those trials."""

from collections.abc import Callable
from typing import Any

import numpy as np

from mibench.data.align import FEWEST_TO_ALIGN
from mibench.data.trials import by_session
from mibench.decoder import ADAPTED, Decoder, Member
from mibench.models.classical import Classical
from mibench.training.environment import seeded
from mibench.training.transforms import StudyCache, Transformed, defining_class, shares_transform

N_TRIALS = FEWEST_TO_ALIGN
WATCHED = [2, 5]  # the trials that stay while those before, between and after them are replaced
# Rounding, as a share of the outputs' size: at the same place in a batch of the same size, and
# anywhere else, where other kernels may run in half precision.
SAME_PLACE, OTHER_PLACE = 1e-4, 2e-2
# Random draws give a correlation between successive calls of 0 ± 0.14, and a change gives 0.9.
N_REPEATS, CORRELATED = 24, 0.75


def score_rows(
    decoder: Decoder,
    signals: np.ndarray,
    rows: np.ndarray,
    cache: StudyCache | None,
    sessions: np.ndarray | None = None,
) -> np.ndarray:
    """As `decoder.score_trials(signals[rows])`, for each of the rows' `sessions` by itself."""
    groups = by_session(np.zeros(len(rows)) if sessions is None else sessions)
    if decoder.adapts or decoder.prediction.mirror:
        apart = [decoder.score_trials(signals[rows[own]]) for own in groups]
        return np.concatenate(apart)[np.argsort(np.concatenate(groups))]
    return np.mean([_score(member, signals, rows, cache) for member in decoder.members], axis=0)


def marks_of(
    decoder: Decoder, signals: np.ndarray, rows: np.ndarray, scored: np.ndarray | None = None
) -> list[str]:
    """The marks that a trained decoder's behaviour on the trials `signals[rows]` calls for.

    `scored` is what `score_rows` gave for them, if it was called. A model that remembers its
    earlier calls is changed by this, so save and score it first.
    """
    models = [member.model for member in decoder.members]
    scored = None if decoder.prediction.mirror else scored  # which then is not the members' mean
    return (
        [ADAPTED]
        if decoder.adapts or depends_on_other_trials(models, signals, rows, scored)
        else []
    )


def short_session_notes(decoder: Decoder, sessions: np.ndarray) -> list[str]:
    """What a reader should know if some of the test trials' `sessions` are too short."""
    if decoder.adapts and min(map(len, by_session(sessions))) < FEWEST_TO_ALIGN:
        return [
            f"Some sessions have fewer than {FEWEST_TO_ALIGN} test trials in a fold. The decoder "
            "does not adapt to those."
        ]
    return []


def one_class_notes(probabilities: np.ndarray) -> list[str]:
    if len(probabilities) >= 20 and len(set(probabilities.argmax(axis=1).tolist())) == 1:
        return [
            "Some folds predict one class for all their test trials. The model may have trained "
            "too briefly, or those trials may differ from its training trials."
        ]
    return []


def _predicts_plainly(model: Any) -> bool:
    """Whether `model` overrides neither `predict_proba` nor `classify`."""
    owners = {defining_class(model, method) for method in ("predict_proba", "classify")}
    if isinstance(model, Classical):
        return owners == {Classical}
    from mibench.models.base import Network

    return owners == {Network}


def _score(
    member: Member, signals: np.ndarray, rows: np.ndarray, cache: StudyCache | None
) -> np.ndarray:
    model = member.model
    can_use_cache = _predicts_plainly(model) and shares_transform(model)
    if cache and can_use_cache and (cached := Transformed.of(cache, model, member.config)):
        inputs, rows = cached.of_rows(rows)
        size = 256 if isinstance(model, Classical) else 64  # as in their `predict_proba`
        chunks = np.split(rows, range(size, len(rows), size))
        return np.concatenate([model.classify(inputs[chunk]) for chunk in chunks])
    return model.predict_proba(signals[rows])


def depends_on_other_trials(
    models: list[Any], signals: np.ndarray, rows: np.ndarray, scored: np.ndarray | None
) -> bool:
    """Probe `models` with a few of `signals[rows]`, whose mean probabilities were `scored`."""
    picks = np.linspace(0, len(rows) - 1, N_TRIALS).round().astype(int)
    trials = signals[rows[picks]]
    repeatable = []
    for model in models:
        probe = _Probe(model, trials)
        if probe.finds_dependence():
            return True
        if probe.is_repeatable:
            repeatable.append(probe.probabilities)
    if scored is None or len(repeatable) < len(models):
        return False
    # A model may adapt only when it gets more trials than the probe has.
    found = np.log(np.array([np.mean(repeatable, axis=0), scored[picks]]) + 0.01)
    return _differ(found[0], found[1], OTHER_PLACE)


class _Probe:
    """One model, and the outputs (n_trials, any) in which a change of it shows best."""

    def __init__(self, model: Any, trials: np.ndarray) -> None:
        self.model, self.trials = model, trials
        self.probabilities = _call(model.predict_proba, trials, 0)
        # Probabilities that were computed as 1 - p are too coarse near 0 for a logarithm.
        self.floor = 1e-30 if (self.probabilities * 2.0**53 % 1).any() else 0.01
        self.is_saturated = _predicts_plainly(model) and self.probabilities.min() < self.floor
        self.first = np.log(self.probabilities + self.floor)
        if self.is_saturated:
            self.first = self.outputs(trials)
        # Other trials, with another amplitude and another pattern over the channels.
        gains = np.linspace(2, 6, trials.shape[1], dtype=np.float32)[:, None]
        self.changed = gains * np.roll(trials, 1, axis=1)[..., ::-1]
        self.changed[WATCHED] = trials[WATCHED]
        self.beside_others = self.outputs(self.changed)
        self.is_repeatable = not _differ(self.first, self.outputs(trials, 1), SAME_PLACE)

    def outputs(self, trials: np.ndarray, seed: int = 0) -> np.ndarray:
        if self.is_saturated:
            return _call(self._before_softmax, trials, seed)
        return np.log(_call(self.model.predict_proba, trials, seed) + self.floor)

    def _before_softmax(self, trials: np.ndarray) -> np.ndarray:
        inputs = self.model.transform(trials)
        if isinstance(self.model, Classical):
            return self.model.features(inputs)
        import torch

        with torch.no_grad():
            logits = self.model(torch.tensor(inputs, device=self.model.device))
        return logits.cpu().double().log_softmax(1).numpy()

    def _rearrangements(self) -> list[np.ndarray]:
        orders = [np.arange(N_TRIALS)[::-1]]
        if len(np.unique(self.first)) < N_TRIALS:
            # Decisions or votes hide small changes, so try batches that hold only one class.
            ends = self.probabilities[:, 0].argmin(), self.probabilities[:, 0].argmax()
            orders += [np.full(N_TRIALS, end) for end in ends]
        return orders

    def finds_dependence(self) -> bool:
        moved = _differ(self.first[WATCHED], self.beside_others[WATCHED], SAME_PLACE)
        if self.is_repeatable:
            return moved or any(
                _differ(self.first[order], self.outputs(self.trials[order]), OTHER_PLACE)
                for order in self._rearrangements()
            )
        if moved and not _differ(self.first, self.outputs(self.trials), SAME_PLACE):
            return True  # its draws follow the seed, so they do not explain the change
        # It draws at random or remembers earlier calls. Draws scatter alike in both series.
        series = [self.outputs(self.trials, n)[WATCHED] for n in range(N_REPEATS)]
        series += [
            self.outputs(self.changed[::-1], N_REPEATS + n)[::-1][WATCHED] for n in range(N_REPEATS)
        ]
        centred = np.array(series) - np.mean(series, axis=0)
        return _differ(series[0], np.array(series), SAME_PLACE) and bool(
            np.sum(centred[1:] * centred[:-1]) > CORRELATED * np.sum(centred**2)
        )


def _call(
    function: Callable[[np.ndarray], np.ndarray], trials: np.ndarray, seed: int
) -> np.ndarray:
    with seeded(seed, with_torch=False):
        return np.array(function(trials.copy()), dtype=float)


def _differ(first: np.ndarray, second: np.ndarray, tolerance: float) -> bool:
    return bool(np.abs(first - second).max() > tolerance * (1 + np.abs(first).max()))
