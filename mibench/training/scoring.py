"""A decoder's probabilities for a study's own trials, whose transforms the cache may hold."""

import numpy as np

from mibench.decoder import Decoder, Member
from mibench.training.transforms import StudyCache, Transformed


def score_rows(
    decoder: Decoder, signals: np.ndarray, rows: np.ndarray, cache: StudyCache | None
) -> np.ndarray:
    """As `decoder.score_trials(signals[rows])`."""
    return np.mean([_score(member, signals, rows, cache) for member in decoder.members], axis=0)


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
