"""What `search` chose in each fold."""

import re
from collections import Counter
from statistics import median
from typing import Any

from mibench.report.forms import Cell, Row, Table, number
from mibench.report.results import Result, short_key
from mibench.settings import Range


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
        summary.append(Row([Cell(key), Cell(describe_space(values)), Cell(chosen)], result.marks))
    rows = []
    for fold, choice in zip(folds, choices, strict=True):
        cells = [Cell(fold["subject"]), number(fold["fold"], "d"), number(fold["seed"], "d")]
        cells += [*(Cell(choice[key]) for key in search), number(100 * fold["val_accuracy"])]
        rows.append(Row(cells, result.marks))

    how = "Each fold chose by its own validation accuracy, among all combinations."
    if n_trials := result.settings.get("search_trials"):
        how = f"Each fold chose by its own validation accuracy, among {n_trials} draws by Optuna."
    optimistic = "The validation score is the best of those tried, and so optimistic."
    header = ["Subject", "Fold", "Seed", *search, "Validation %"]
    return [
        Table(
            f"{name}_search",
            f"{title}. What the search chose",
            ["Setting", "Searched over", "Chosen"],
            summary,
            [how],
        ),
        Table(f"{name}_choices", f"{title}. Choices by fold", header, rows, [how, optimistic]),
    ]


def _summarised(chosen: list[str], values: list[Any] | Range) -> str:
    if isinstance(values, Range):
        drawn = list(map(float, chosen))
        return f"median {median(drawn):.4g}, from {min(drawn):.4g} to {max(drawn):.4g}"
    counts = Counter(chosen).most_common()
    return "; ".join(f"{value} in {count} of {len(chosen)} folds" for value, count in counts)
