"""Statistics over subjects. Every array holds one value a subject, never one a fold."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from mibench.runs.scores import ALPHA, confidence_interval, mean_sd

MOST_EXACT_PAIRS = 50  # as in SciPy, which however is exact with ties only up to 13
SMALL_GROUP = 20
N_RESAMPLES = 19_999  # if there are no more permutations than this, all are tried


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
    p, p_greater = _signed_rank_test(unequal, ranks)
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


def _signed_rank_test(differences: np.ndarray, ranks: np.ndarray) -> tuple[float, float]:
    """The two-sided and the one-sided p. With ties, the normal approximation can be far too low."""
    from scipy import stats

    if len(ranks) > MOST_EXACT_PAIRS or np.isnan(ranks).any():
        less, greater = (
            stats.wilcoxon(differences, alternative=side).pvalue for side in ("less", "greater")
        )
    else:
        doubled = (2 * ranks).astype(int)  # tied ranks may end in .5
        chances = np.ones(1)  # of each sum of the positive ranks, if all signs are equally likely
        for rank in doubled:
            chances = (np.pad(chances, (0, rank)) + np.pad(chances, (rank, 0))) / 2
        observed = doubled[differences > 0].sum()
        less, greater = chances[: observed + 1].sum(), chances[observed:].sum()
    return float(min(2 * less, 2 * greater, 1)), float(greater)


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
    pooled, sizes = np.concatenate(samples), list(map(len, samples))
    is_small = min(sizes) <= SMALL_GROUP
    if len(samples) > 2:
        if not np.ptp(pooled):
            return Between(0.0, 1.0)
        h, p = map(float, stats.kruskal(*samples))
        return Between(h, _permuted_p(pooled, sizes) if is_small else p)
    first, second = samples
    has_ties = len(set(pooled)) < len(pooled)
    method = "exact" if is_small and not has_ties else "asymptotic"
    u, p = map(float, stats.mannwhitneyu(first, second, method=method))
    if is_small and has_ties:
        p = _permuted_p(pooled, sizes)
    p = p if np.ptp(pooled) else 1.0
    return Between(u, p, first.mean() - second.mean(), 2 * u / len(first) / len(second) - 1)


def _permuted_p(pooled: np.ndarray, sizes: list[int]) -> float:
    """The permutation test of U or H, for groups that lie one after another in `pooled`."""
    from scipy import stats

    ranks, cuts, are_two = stats.rankdata(pooled), np.cumsum(sizes)[:-1], len(sizes) == 2

    def statistic(*parts: np.ndarray, axis: int) -> np.ndarray:
        """The part of U or H that changes when subjects change groups."""
        sums = np.add.reduceat(np.concatenate(parts, axis), np.r_[0, cuts], axis)
        return sums[..., 0] if are_two else (sums**2 / sizes).sum(axis)

    # SciPy refuses a sample of one. Shuffling all the ranks is the same test, in more steps.
    has_single = min(sizes) == 1
    test = stats.permutation_test(
        [ranks] if has_single else np.split(ranks, cuts),
        statistic,
        permutation_type="pairings" if has_single else "independent",
        n_resamples=N_RESAMPLES,
        alternative="two-sided" if are_two else "greater",
        rng=0,
    )
    return float(test.pvalue)


def smallest_p(sizes: Sequence[int]) -> float:
    """That of `compare_groups` for groups of these sizes whose scores neither overlap nor tie."""
    n_divisions = math.factorial(sum(sizes)) // math.prod(map(math.factorial, sizes))
    return math.factorial(len(sizes)) / n_divisions


def holm(p_values: ArrayLike) -> np.ndarray:
    """Holm's step-down adjustment of one family of tests, in the given order."""
    p = np.asarray(p_values, dtype=float)
    order = np.argsort(p, kind="stable")
    adjusted = np.empty_like(p)
    adjusted[order] = np.maximum.accumulate(p[order] * np.arange(len(p), 0, -1))
    return adjusted.clip(max=1)
