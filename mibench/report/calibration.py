"""Calibration curves: runs of `protocol=calibration` that differ in `protocol.n_trials` alone.

They are found by their settings, so it does not matter which commands ran the sizes.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import pandas as pd

from mibench.report.results import SIZE, Result, all_marks, distinct, grouped, kind_of, labelled
from mibench.runs.scores import ACCURACY, Metric
from mibench.storage import digest

CRITERION = 70.0  # percent


@dataclass(frozen=True)
class CalibrationCurve:
    """One method. Each size is a number of calibration trials."""

    label: str
    points: dict[int, Result]  # by rising size, all on the same subjects
    unfinished: dict[int, Result]  # the sizes that lack some of those subjects
    given_name: str | None = None  # as a result's

    def values(self, metric: Metric = ACCURACY) -> pd.DataFrame:
        """A row a subject and a column a size, in the unit in which `metric` is shown."""
        return pd.DataFrame({size: point.values(metric) for size, point in self.points.items()})

    def means(self, metric: Metric = ACCURACY) -> pd.DataFrame:
        """A row a size: the `mean` over subjects, and the `low` and `high` end of its interval."""
        rows = [(own.mean(), *metric.interval(own)) for _, own in self.values(metric).items()]
        return pd.DataFrame(rows, list(self.points), ["mean", "low", "high"])

    @cached_property
    def passes(self) -> pd.DataFrame:
        """As `values`: whether the accuracy is at the criterion or above."""
        return self.values() >= CRITERION - 1e-9

    @cached_property
    def trials_needed(self) -> pd.Series:
        """By subject, the smallest size from which it passes at every size; infinite if none."""
        stays = self.passes.iloc[:, ::-1].cummin(axis=1).iloc[:, ::-1]
        return stays.idxmax(axis=1).where(stays.any(axis=1), math.inf)

    @cached_property
    def whole(self) -> Result:
        """All its sizes as one method, to be described or repeated. Its mean says nothing."""
        points = self.points.values()
        runs = [run for point in points for run in point.runs]
        scores = pd.concat(point.scores for point in points)
        whole = Result(self.label, runs, scores, all_marks(points), given_name=self.given_name)
        return replace(whole, swept=frozenset(key for point in points for key in point.swept))


@dataclass(frozen=True)
class CalibrationStudy:
    """The curves that share their subjects and test trials."""

    curves: list[CalibrationCurve]
    results: list[Result]  # as they were given, with all their subjects

    @property
    def drawn(self) -> list[CalibrationCurve]:
        return [curve for curve in self.curves if curve.points]

    @property
    def points(self) -> list[Result]:
        return [point for curve in self.curves for point in curve.points.values()]

    @property
    def sizes(self) -> list[int]:
        return sorted({size for curve in self.curves for size in curve.points})

    @property
    def subjects(self) -> list[str]:
        return list(self.points[0].subjects.index)

    @property
    def title(self) -> str:
        return f"Calibration on {self.results[0].title('dataset')} (n={len(self.subjects)})"


def calibrations(results: Iterable[Result]) -> list[CalibrationStudy]:
    """One for each set of test trials on which some method has several sizes."""
    current = [each for each in results if each.size is not None and not each.superseded]
    current = distinct(current, lambda result: kind_of(result.runs[0]))
    found = []
    for peers in _by_test_trials(current):
        methods = grouped(peers, _method)
        if max(map(len, methods)) > 1:
            subjects = _shared_subjects(peers)
            named = zip(_labelled_firsts(methods), methods, strict=True)
            curves = [_curve(first, sizes, subjects) for first, sizes in named]
            found.append(CalibrationStudy(sorted(curves, key=lambda curve: curve.label), peers))
    return found


def numbered(found: Sequence[CalibrationStudy]) -> dict[str, CalibrationStudy]:
    """By the names of their files and metrics."""
    if len(found) == 1:
        return {"calibration": found[0]}
    return {f"calibration_{number}": each for number, each in enumerate(found, start=1)}


def _by_test_trials(results: Sequence[Result]) -> list[list[Result]]:
    """An unfinished result belongs with those that test its subjects on the same trials."""

    def agree(first: Result, second: Result) -> bool:
        same_data = first.runs[0].info["origins"] == second.runs[0].info["origins"]
        theirs = dict(second.tested)
        return same_data and all(theirs.get(name, own) == own for name, own in first.tested)

    groups: list[list[Result]] = []
    for result in sorted(results, key=lambda result: -len(result.subjects)):
        if group := next((g for g in groups if all(agree(result, each) for each in g)), None):
            group.append(result)
        else:
            groups.append([result])
    return groups


def _method(result: Result) -> str:
    """Equal for results that differ in their size alone."""
    return digest([result.settings | {SIZE: None}, result.runs[0].info["identity"]])


def _labelled_firsts(methods: list[list[Result]]) -> list[Result]:
    """A `name=` labels a curve only if it is that of all its sizes, and of no other curve."""
    names = [{result.config.name for result in sizes} for sizes in methods]
    firsts = []
    for sizes, own in zip(methods, names, strict=True):
        first = sizes[0]
        name = first.config.name if len(own) == 1 and names.count(own) == 1 else None
        firsts.append(replace(first, label=name or first.title("model"), given_name=name))
    by_run = {
        result.runs[0].name: result
        for namesakes in grouped(firsts, lambda result: result.label)
        for result in labelled(namesakes, unsaid=[SIZE])
    }
    return [by_run[first.runs[0].name] for first in firsts]


def _shared_subjects(results: Sequence[Result]) -> set[str]:
    """An unfinished size either narrows the curves to its subjects or is left out of them.

    This takes whichever keeps more scores. One size alone is no curve, and counts for nothing.
    """
    finished = [set(result.subjects.index) for result in results]

    def kept(subjects: set[str]) -> tuple[int, int]:
        return len(subjects) * (sum(subjects <= own for own in finished) - 1), len(subjects)

    return max([*finished, set.intersection(*finished)], key=kept)


def _curve(first: Result, sizes: list[Result], subjects: set[str]) -> CalibrationCurve:
    points, unfinished = {}, {}
    for size, result in sorted((each.settings[SIZE], each) for each in sizes):
        if not subjects <= set(result.subjects.index):
            unfinished[size] = result
            continue
        folds = [key for key in result.folds if key[0] in subjects]
        point = Result.of(f"{first.label} at {size}", result.runs, folds)
        point.marks.extend(result.lost_seeds)
        points[size] = point
    return CalibrationCurve(first.label, points, unfinished, first.given_name)
