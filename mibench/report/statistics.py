"""Statistics over subjects. Every array holds one value a subject, never one a fold."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from mibench.runs.scores import ALPHA, confidence_interval, mean_sd


def chance_bound(n_trials: int, majority_share: float) -> float:
    """The least accuracy that beats naming the commonest class, by a one-sided binomial test.

    NaN if no accuracy on so few trials does.
    """
    from scipy import stats

    n_right = stats.binom.isf(ALPHA, n_trials, majority_share) + 1
    return float(n_right / n_trials) if n_right <= n_trials else np.nan


@dataclass(frozen=True)
class Paired:
    """One method against another on the same subjects. Positive values favour the first."""

    difference: float
    interval: tuple[float, float]
    p: float  # Wilcoxon's signed-rank test, two-sided
    p_greater: float  # one-sided
    rank_biserial: float
    cohen_dz: float
    n_better: int
    n_worse: int


def compare(first: ArrayLike, second: ArrayLike) -> Paired:
    """Subjects who score alike are left out of the ranks, as Wilcoxon prescribed."""
    from scipy import stats

    # Rounding error must not break ties, nor turn a draw into a win.
    differences = np.round(np.subtract(first, second, dtype=float), 10)
    unequal = differences[differences != 0]
    ranks = stats.rankdata(np.abs(unequal))
    p, p_greater = (
        float(stats.wilcoxon(unequal, alternative=side).pvalue) if len(unequal) else 1.0
        for side in ("two-sided", "greater")
    )
    mean, sd = mean_sd(differences)
    return Paired(
        difference=mean,
        interval=confidence_interval(differences),
        p=p,
        p_greater=p_greater,
        rank_biserial=float(ranks @ np.sign(unequal) / ranks.sum()) if len(unequal) else 0.0,
        cohen_dz=mean / sd if sd > 1e-9 else np.nan,
        n_better=int((unequal > 0).sum()),
        n_worse=int((unequal < 0).sum()),
    )


@dataclass(frozen=True)
class Between:
    """Groups of different subjects. The effects compare the first of two with the second."""

    statistic: float  # Mann and Whitney's U for two groups, Kruskal and Wallis's H for more
    p: float  # two-sided
    difference: float = np.nan
    rank_biserial: float = np.nan


def compare_groups(*groups: ArrayLike) -> Between:
    from scipy import stats

    # Rounding error must not break ties.
    samples = [np.round(np.asarray(group, dtype=float), 10) for group in groups]
    if len(samples) > 2:
        if not np.ptp(np.concatenate(samples)):
            return Between(0.0, 1.0)
        return Between(*map(float, stats.kruskal(*samples)))
    first, second = samples
    u, p = map(float, stats.mannwhitneyu(first, second))
    p = p if np.ptp(np.concatenate(samples)) else 1.0
    return Between(u, p, first.mean() - second.mean(), 2 * u / len(first) / len(second) - 1)


def holm(p_values: ArrayLike) -> np.ndarray:
    """Holm's step-down adjustment of one family of tests, in the given order."""
    p = np.asarray(p_values, dtype=float)
    order = np.argsort(p, kind="stable")
    adjusted = np.empty_like(p)
    adjusted[order] = np.maximum.accumulate(p[order] * np.arange(len(p), 0, -1))
    return adjusted.clip(max=1)
