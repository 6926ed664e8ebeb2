"""The tables of a single run: its audit, and what `search` chose in each fold."""

import math
import re
from collections import Counter
from statistics import median
from typing import Any

from mibench.report.forms import Row, Table, TableCell, number, p_value, text_cells
from mibench.report.results import Result, short_key
from mibench.runs.store import StoredRun, by_subject
from mibench.settings import Range

Audit = dict[str, Any]


def audit_tables(name: str, title: str, audit: Audit, run: StoredRun) -> list[Table]:
    # An audit covers the folds that its command asked for, and the run may have more.
    same_folds = math.isclose(audit["accuracy"], by_subject(run.scores)["accuracy"].mean())
    marks = run.marks if same_folds else [*run.marks, "audited on some of the folds"]
    controls = [Row([*text_cells("The model", ""), _percent(audit["accuracy"])], marks)]
    for control in audit["controls"]:
        cells = text_cells(control["name"], control["description"])
        cells += [_percent(control["accuracy"]), p_value(control["p"]), _finding(control)]
        controls.append(Row(cells, marks))
    notes = [audit["verdict"], "The controls' accuracies are balanced over the classes."]
    if audit["format"] == 1:
        notes.append(
            "This audit did not check single subjects or the order of trials within sessions. Run "
            "it again."
        )
    header = ["Control", "What it sees", "Accuracy %", "p", "Finding"]
    tables = [Table(f"{name}_controls", f"{title}. Controls", header, controls, notes)]
    removals = []
    for each in audit["removals"]:
        loss = _not_run(each) or _percent(each["loss"])
        removals.append(Row([*text_cells(each["kind"], each["name"]), loss], marks))
    if removals:
        header = ["Kind", "Removed", "Points of accuracy lost"]
        tables.append(Table(f"{name}_removals", f"{title}. What the model needs", header, removals))
    return tables


def _finding(control: dict[str, Any]) -> TableCell:
    text = "flagged" if control["flagged"] else "not flagged"
    if subjects := ", ".join(control.get("subjects", [])):
        where = "the group and subject" if control["group_flagged"] else "subject"
        text = f"flagged in {where} {subjects}"
    return _not_run(control) or TableCell(text, bold=control["flagged"])


def _percent(fraction: float | None) -> TableCell:
    return number(None if fraction is None else 100 * fraction)


def _not_run(entry: dict[str, Any]) -> TableCell | None:
    return TableCell(f"not run: {entry['not_run']}") if entry["not_run"] else None


def describe_space(values: list[Any] | Range) -> str:
    if not isinstance(values, Range):
        return ", ".join(map(str, values))
    span = f"{values.low:g} to {values.high:g}"
    return f"{span}, log scale" if values.log else span


def parse_chosen(text: str) -> dict[str, str]:
    """A fold's `chosen`, whose values may hold spaces. A bare key is the model's."""
    _, *parts = re.split(r"(?:^| )([\w.]+)=", text)
    return dict(zip(map(short_key, parts[::2]), parts[1::2], strict=True))


def search_tables(name: str, title: str, result: Result) -> list[Table]:
    """A summary, and a row for each fold; none for a method without `search`."""
    search = {short_key(key): each for key, each in (result.config.search or {}).items()}
    if not search:
        return []
    folds = result.scores.to_dict("records")
    choices = [parse_chosen(fold["chosen"]) for fold in folds]
    summary = []
    for key, values in search.items():
        chosen = _summarised([choice[key] for choice in choices], values)
        summary.append(Row(text_cells(key, describe_space(values), chosen), result.marks))
    rows = []
    for fold, choice in zip(folds, choices, strict=True):
        cells = [TableCell(fold["subject"]), number(fold["fold"], "d"), number(fold["seed"], "d")]
        cells += [*(TableCell(choice[key]) for key in search), number(100 * fold["val_accuracy"])]
        rows.append(Row(cells, result.marks))

    how = "Each fold chose its settings by its own validation accuracy, among all combinations."
    if n_trials := result.settings.get("search_trials"):
        how = (
            f"Each fold chose its settings by its own validation accuracy, among {n_trials} draws "
            "by Optuna."
        )
    optimistic = "The validation score is the best of those tried, so it is optimistic."
    header = ["Subject", "Fold", "Seed", *search, "Validation %"]
    return [
        Table(
            f"{name}_search",
            f"{title}. What the search chose",
            ["Setting", "Searched over", "Chosen"],
            summary,
            [how],
        ),
        Table(
            f"{name}_choices", f"{title}. Choices by fold", header, rows, [how, optimistic], [], 3
        ),
    ]


def _summarised(chosen: list[str], values: list[Any] | Range) -> str:
    if isinstance(values, Range):
        drawn = list(map(float, chosen))
        return f"median {median(drawn):.4g}, from {min(drawn):.4g} to {max(drawn):.4g}"
    counts = Counter(chosen).most_common()
    return "; ".join(f"{value} in {count} of {len(chosen)} folds" for value, count in counts)
