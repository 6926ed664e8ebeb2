"""Columns beside a method's scores. One that would say the same in every row becomes a note."""

from collections.abc import Sequence

import pandas as pd

from mibench.report.differences import inputs_of, shared_departures
from mibench.report.forms import TableCell, number, p_value
from mibench.report.results import Result, in_all
from mibench.report.statistics import compare
from mibench.runs.scores import Metric


def chance_header(metric: Metric) -> list[str]:
    return ["Chance level %" if metric.percent else "Chance level", "p (above chance)"]


def chance_cells(result: Result, metric: Metric, subjects: pd.Index) -> list[TableCell]:
    """The mean chance level of `subjects`, and whether they score above it as a group."""
    level = result.chance_level(metric)[subjects]
    if level.isna().any() or len(subjects) < 2:
        return [number(level.mean()), number(None)]
    return [
        number(level.mean()),
        p_value(compare(result.values(metric)[subjects], level).p_greater),
    ]


def chance_note(metric: Metric) -> str:
    return (
        f"Chance level: the {metric.name} of always predicting a subject's most common test class; "
        "F1 has no chance level. p (above chance): one-sided Wilcoxon signed-rank test of the "
        "subjects' scores against their chance levels, not corrected. At least five subjects are "
        "needed for p to fall below 0.05."
    )


class DifferenceColumns:
    """Each method's input and departures from its recipe, but for the keys in `shown`."""

    def __init__(self, results: Sequence[Result], shown: Sequence[str] = ()) -> None:
        self.shown = shown
        own = [self._departures(result) for result in results]
        self.common = in_all(own)
        inputs = set(map(inputs_of, results))
        self.with_inputs = len(inputs) > 1
        self.with_departures = any(each != self.common for each in own)
        self.header, self.notes = [], []
        if self.with_inputs:
            self.header.append("Input")
        elif inputs:
            self.notes.append(f"Input: {inputs.pop()}.")
        if self.with_departures:
            self.header.append("Departures from its recipe")
        if self.common:
            where = ", in every row" if len(results) > 1 else ""
            self.notes.append(f"Departures from the recipe{where}: {' '.join(self.common)}.")

    def _departures(self, result: Result) -> list[str]:
        departures = shared_departures(result)
        return [each for each in departures if each.partition("=")[0] not in self.shown]

    def _own_departures(self, result: Result) -> str:
        return " ".join(each for each in self._departures(result) if each not in self.common)

    def cells(self, result: Result) -> list[TableCell]:
        cells = [TableCell(inputs_of(result))] if self.with_inputs else []
        if self.with_departures:
            cells.append(TableCell(self._own_departures(result)))
        return cells

    def as_notes(self, results: Sequence[Result]) -> list[str]:
        """For a table without room for the columns. Its warning names different inputs."""
        own = ((result.label, self._own_departures(result)) for result in results)
        return self.notes + [f"{label} departs from its recipe by {x}." for label, x in own if x]
