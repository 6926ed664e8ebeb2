"""A decoder's probabilities for a study's own trials, whose transforms the cache may hold."""

import numpy as np

from mibench.data.align import FEWEST_TO_ALIGN
from mibench.data.sessions import by_session
from mibench.decoder import ADAPTED, Decoder, Member
from mibench.training._independence import depends_on_other_trials
from mibench.training.transforms import StudyCache, Transformed

__all__ = ["ADAPTED", "marks_of", "one_class_notes", "score_rows", "short_session_notes"]


def score_rows(
    decoder: Decoder,
    signals: np.ndarray,
    rows: np.ndarray,
    cache: StudyCache | None,
    sessions: np.ndarray | None = None,
) -> np.ndarray:
    """As `decoder.score_trials(signals[rows])`, for each of the rows' `sessions` by itself."""
    groups = by_session(np.zeros(len(rows)) if sessions is None else sessions)
    scores = []
    for member in decoder.members:
        if getattr(member.model, "adapts_to_sessions", False):
            apart = [member.model.predict_proba(signals[rows[own]]) for own in groups]
            scores.append(np.concatenate(apart)[np.argsort(np.concatenate(groups))])
        else:
            scores.append(_score(member, signals, rows, cache))
    return np.mean(scores, axis=0)


def marks_of(
    decoder: Decoder, signals: np.ndarray, rows: np.ndarray, scored: np.ndarray | None = None
) -> list[str]:
    """The marks that a trained decoder's behaviour on the trials `signals[rows]` calls for.

    `scored` is what `score_rows` gave for them, if it was called. A model that remembers its
    earlier calls is changed by this, so save and score it first.
    """
    models = [member.model for member in decoder.members]
    return (
        [ADAPTED]
        if decoder.adapts or depends_on_other_trials(models, signals, rows, scored)
        else []
    )


def short_session_notes(decoder: Decoder, sessions: np.ndarray) -> list[str]:
    """What a reader should know if some of the test trials' `sessions` are too short."""
    if decoder.adapts and min(map(len, by_session(sessions))) < FEWEST_TO_ALIGN:
        return [
            f"Some sessions have fewer than {FEWEST_TO_ALIGN} test trials in a fold. The network "
            "does not adapt to those, and uses the statistics of its training trials."
        ]
    return []


def one_class_notes(probabilities: np.ndarray) -> list[str]:
    if len(probabilities) >= 20 and len(set(probabilities.argmax(axis=1).tolist())) == 1:
        return [
            "Some folds predict one class for all their test trials. The model may have trained "
            "too briefly, or those trials may be unlike its training trials."
        ]
    return []


def _score(
    member: Member, signals: np.ndarray, rows: np.ndarray, cache: StudyCache | None
) -> np.ndarray:
    model = member.model
    # A user's class may do more in its `predict_proba` than ours does.
    is_ours = type(model).__module__.startswith("mibench.")
    if cache and is_ours and (cached := Transformed.of(cache, model, member.config)):
        inputs, rows = cached.of_rows(rows)
        chunks = np.split(rows, range(64, len(rows), 64))
        return np.concatenate([model.classify(inputs[chunk]) for chunk in chunks])
    return model.predict_proba(signals[rows])
