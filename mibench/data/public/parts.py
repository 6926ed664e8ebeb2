"""Which of a subject's trials form the test part."""

from collections.abc import Sequence

import numpy as np

from mibench.data.source import match_names
from mibench.data.trials import sorted_by_class

Key = tuple[str, str]  # session, run


def held_out_runs(
    keys: list[Key], sessions: list[str] | None, runs: list[str] | None
) -> tuple[list[Key], str | None]:
    """The test part's runs (none if a single run must be split), and the rule if one chose them.

    Where both `sessions` and `runs` are given, a run must match both.
    """
    all_sessions, all_runs = (list(dict.fromkeys(names)) for names in zip(*keys, strict=True))
    if sessions or runs:
        sessions = match_names(sessions or all_sessions, all_sessions, "dataset.test_sessions")
        runs = match_names(runs or all_runs, all_runs, "dataset.test_runs")
        return [key for key in keys if key[0] in sessions and key[1] in runs], None
    named = [key for key in keys if "test" in "".join(key).lower()]
    if 0 < len(named) < len(keys):
        return named, "the sessions or runs that MOABB names `test`"
    if len(all_sessions) > 1:
        return [key for key in keys if key[0] == all_sessions[-1]], "the last session"
    if len(keys) > 1:
        return keys[-1:], "the last run"
    return [], None


def last_fifth(labels: Sequence[str]) -> tuple[np.ndarray, str]:
    """A mask of a single run's latest trials, and the rule that chose them."""
    by_class = sorted_by_class(np.array(labels))
    groups = np.array(labels) if by_class else np.zeros(len(labels))
    is_test = np.zeros(len(labels), dtype=bool)
    for group in np.unique(groups):
        members = np.flatnonzero(groups == group)
        is_test[members[len(members) * 4 // 5 :]] = True
    return is_test, f"the last fifth of {'each class' if by_class else 'the trials'}"
