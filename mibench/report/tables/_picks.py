"""What a pick by validation chose, and on how much data."""

from collections import Counter
from collections.abc import Sequence

from mibench.report.forms import Row, Table, TableCell, number
from mibench.report.results import Result, grouped
from mibench.report.wording import counted
from mibench.runs.job import FoldKey
from mibench.storage import read_json

MOST_NAMED = 6  # settings in a sentence; more are counted


def picks_table(name: str, title: str, pick: Result) -> Table:
    """A row for each choice that was made."""
    rows = []
    for (_, own), size in zip(pick.scores.groupby("unit"), _sizes(pick), strict=True):
        folds = ", ".join(map(str, own["fold"].unique()))
        cells = [TableCell(each) for each in (own["subject"].iloc[0], folds, own["picked"].iloc[0])]
        cells += [number(100 * own["val_accuracy"].mean())]
        cells += [number(count, "d") for count in size or (None, None)]
        rows.append(Row([*cells, number(100 * own["accuracy"].mean())], pick.marks))
    header = ["Subject", "Folds", "Picked", "Validation %", "Validation subjects"]
    header += ["Validation trials", "Test accuracy %"]
    notes = [picks_note(pick), "The validation score is the best of all rows, so it is optimistic."]
    return Table(
        f"{name}_choices", f"{title}. Settings picked on validation", header, rows, notes, [], 2
    )


def picks_note(pick: Result) -> str:
    """How often each row was picked, and on how many validation trials."""
    counts = Counter(pick.scores.drop_duplicates("unit")["picked"]).most_common()
    n_picks = sum(count for _, count in counts)
    parts = [f"{label} ({count})" for label, count in counts[:MOST_NAMED]]
    if n_others := len(counts[MOST_NAMED:]):
        parts.append(counted(n_others, "other row"))
    unit = "subject" if n_picks == len(pick.subjects) else "fold"
    note = f"Settings picked for {counted(n_picks, unit)}: {', '.join(parts)}."
    if sizes := list(filter(None, _sizes(pick))):
        subjects, trials = zip(*sizes, strict=True)
        note += f" Each pick is based on {_span(trials, 'validation trial')}"
        note += f" from {_span(subjects, 'subject')}."
    return note


def _sizes(pick: Result) -> list[tuple[int, int] | None]:
    """For each unit, its distinct validation subjects and trials; None if no split is stored."""
    rows = pick.scores.drop_duplicates(["subject", "fold"]).sort_values("unit")
    units = grouped(rows.to_dict("records"), lambda row: row["unit"])
    return [_size(pick, [(row["subject"], row["fold"]) for row in own]) for own in units]


def _size(pick: Result, folds: list[FoldKey]) -> tuple[int, int] | None:
    trials: dict[str, set[int]] = {}
    for key in folds:
        # The cells share their splits.
        if not (file := pick.runs[0].fold_folder(*key) / "split.json").exists():
            return None
        for subject, ranges in read_json(file)["validation"].items():
            for ends in (each.split("-") for each in ranges.split(",")):
                trials.setdefault(subject, set()).update(range(int(ends[0]), int(ends[-1]) + 1))
    return len(trials), sum(map(len, trials.values()))


def _span(counts: Sequence[int], noun: str) -> str:
    low, high = min(counts), max(counts)
    return counted(high, noun) if low == high else f"{low:,} to {counted(high, noun)}"
