"""Which trials share a session."""

import numpy as np

from mibench.data.trials import Trials


def session_numbers(trials: Trials) -> np.ndarray:
    """(n_trials,), from 0. Subjects never share a number, whatever their sessions are called."""
    pairs = list(zip(trials.subject.tolist(), trials.session.tolist(), strict=True))
    numbers = {pair: number for number, pair in enumerate(dict.fromkeys(pairs))}
    return np.array([numbers[pair] for pair in pairs])


def by_session(sessions: np.ndarray) -> list[np.ndarray]:
    """The positions of each session's trials, in the order in which the sessions first occur."""
    return [np.flatnonzero(sessions == each) for each in dict.fromkeys(sessions.tolist())]
