import numpy as np
import pytest

from mibench.report.statistics import chance_bound, compare, holm
from mibench.runs.scores import confidence_interval, mean_sd

# Table I of the WMB paper (Wang, Jiang, Gan and Wang): accuracy by subject on BCI IV 2a.
WMB_EEGNET = [92.01, 68.06, 97.22, 76.74, 78.47, 70.14, 94.44, 91.67, 88.54]
SHALLOW_CONVNET = [84.38, 62.15, 90.28, 73.96, 70.49, 56.94, 91.67, 86.11, 81.94]
EEGNET = [81.25, 66.32, 96.18, 72.92, 72.92, 60.76, 87.14, 87.85, 88.89]


def test_mean_and_sd_are_the_papers():
    assert "{:.2f} ± {:.2f}".format(*mean_sd(WMB_EEGNET)) == "84.14 ± 10.94"


@pytest.mark.parametrize(("other", "printed"), [(SHALLOW_CONVNET, 0.002), (EEGNET, 0.004)])
def test_one_sided_p_is_the_papers(other, printed):
    assert round(compare(WMB_EEGNET, other).p_greater, 3) == printed


def test_a_comparison_worked_by_hand():
    # Of the 32 sign patterns, 3 give the negative ranks a sum of 2 or less.
    test = compare([11, 8, 13, 14, 15], [10] * 5)
    assert (test.p_greater, test.p) == pytest.approx((3 / 32, 6 / 32))
    assert test.rank_biserial == pytest.approx((13 - 2) / 15)
    assert (test.difference, test.cohen_dz) == pytest.approx((2.2, 2.2 / np.sqrt(7.7)))
    assert (test.n_better, test.n_worse) == (4, 1)


def test_equal_differences_give_the_sign_test():
    # Of 16 signs, 12 or more are positive in 2517 patterns. The normal approximation gives 0.046.
    test = compare([1] * 12 + [-1] * 4, [0] * 16)
    assert (test.p_greater, test.p) == pytest.approx((2517 / 2**16, 2517 / 2**15))


@pytest.mark.parametrize(("n_subjects", "decimals"), [(8, 0), (30, 8), (60, 0)])
def test_signed_ranks_match_scipy(n_subjects, decimals):
    from scipy.stats import wilcoxon

    values = np.random.default_rng(0).normal(-1, 3, n_subjects).round(decimals) + 0.5
    test = compare(values, 0 * values)
    expected = [wilcoxon(values, alternative=side).pvalue for side in ("two-sided", "greater")]
    assert [test.p, test.p_greater] == pytest.approx(expected)


def test_rounding_error_is_no_win():
    test = compare([0.1 + 0.2] * 6, [0.3] * 6)
    assert (test.p, test.n_better, test.rank_biserial) == (1, 0, 0)


def test_interval_uses_students_t():
    half = 4.302653 / np.sqrt(3)
    assert confidence_interval([1, 2, 3]) == pytest.approx((2 - half, 2 + half))


def test_one_subject_has_no_spread():
    assert np.isnan([mean_sd([1])[1], *confidence_interval([1])]).all()
    assert compare([2], [1]).p == 1


def test_holm_steps_down_and_keeps_the_order():
    assert holm([0.04, 0.01, 0.03, 0.6]) == pytest.approx([0.09, 0.04, 0.09, 0.6])
    assert holm([0.6, 0.7]).tolist() == [1, 1]


@pytest.mark.parametrize(
    ("n_trials", "share", "bound"),
    # 9 of 10 has p = 11/1024 and 8 has 56/1024; at 0.25, 3 of 3 has 1/64 and 2 has 10/64.
    [(10, 0.5, 0.9), (100, 0.5, 0.59), (3, 0.25, 1.0), (4, 0.5, np.nan), (10, 1.0, np.nan)],
)
def test_chance_bound(n_trials, share, bound):
    assert chance_bound(n_trials, share) == pytest.approx(bound, nan_ok=True)
