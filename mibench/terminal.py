"""What a run shows in the terminal. Off a terminal, the same as plain lines."""

import logging
import time
from collections.abc import Iterable, Sequence
from datetime import timedelta
from typing import TYPE_CHECKING

from rich import box
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn
from rich.table import Table
from rich.text import Text

if TYPE_CHECKING:
    import pandas as pd

    from mibench.data.trials import Trials
    from mibench.runs.plan import Run
    from mibench.settings import Preprocess
    from mibench.sweep import Cell, Sweep

# Markup is off throughout, so that brackets in users' names stay text.
console = Console(markup=False, highlight=False, emoji=False)
if not console.is_terminal:
    console.width = 240


def say(text: str, style: str = "") -> None:
    console.print(text, style=style, soft_wrap=True)


class LogHandler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        warns = record.levelno >= logging.WARNING
        say("Warning: " * warns + record.getMessage(), "yellow" if warns else "dim")


def show_table(
    header: Sequence[str], rows: Iterable[Sequence[object]], left: int = 1, summary: bool = False
) -> None:
    """The first `left` columns are text; `summary` sets the last row apart."""
    table = Table(box=box.SIMPLE_HEAD if console.is_terminal else None, pad_edge=False)
    for index, name in enumerate(header):
        table.add_column(Text(name), justify="left" if index < left else "right", overflow="fold")
    cells = [[Text(str(value)) for value in row] for row in rows]
    for row in cells:
        table.add_row(*row, style="bold" if summary and row is cells[-1] else None)
    console.print(table)


def show_notes(notes: Iterable[str]) -> None:
    for note in dict.fromkeys(notes):
        say(f"Note: {note}", "yellow")


def run_sweep(sweep: "Sweep") -> None:
    """Show the plan, train with progress, and show the results."""
    _show_plan(sweep)
    _show_progress(sweep)
    if len(sweep.cells) > 1:
        _show_cells(sweep)
    elif not sweep.cells[0].error:
        _show_subjects(sweep.cells[0])


def _count(number: int, noun: str) -> str:
    return f"{number} {noun}{'s' * (number != 1)}"


def _show_plan(sweep: "Sweep") -> None:
    runs = sweep.runs
    if len(sweep.cells) == 1:
        _describe(runs[0])
    n_folds, n_done = sum(len(run.requested) for run in runs), sum(run.n_done for run in runs)
    scope = f"{len(sweep.cells)} jobs, " * (len(sweep.cells) > 1)
    say(f"{scope}{_count(n_folds, 'fold')}: {n_done} done, {n_folds - n_done} to train", "bold")
    show_notes(note for run in runs for note in run.notes)
    for cell in sweep.cells:
        if cell.error:
            say(f"Cannot run {cell.label}: {cell.error}", "red")


def _describe(run: "Run") -> None:
    names, marks = run.config.names, "".join(f" [{mark}]" for mark in run.marks)
    say(f"{run.config.title} on {names['dataset']}, {names['protocol']}{marks}", "bold")
    say(describe_trials(run.study.trials, run.config.preprocess))


def describe_trials(trials: "Trials", steps: "Preprocess") -> str:
    low, high = steps.band or (None, None)
    band = f"{low or 0:g}-{high or trials.sfreq / 2:g} Hz" if low or high else "unfiltered"
    return (
        f"{_count(len(trials.subjects), 'subject')}, {len(trials)} trials of "
        f"{' / '.join(trials.classes)}; {_count(len(trials.ch_names), 'channel')}, "
        f"{trials.tmin:g} to {trials.tmin + trials.duration:g} s at {trials.sfreq:g} Hz, {band}"
    )


def _show_progress(sweep: "Sweep") -> None:
    total, started = len(sweep.pending), time.monotonic()
    labels = {cell.run.folder: cell.label for cell in sweep.cells if cell.run}
    columns = (
        TextColumn("Training"),
        BarColumn(),
        MofNCompleteColumn(),
        TimeElapsedColumn(),  # a sign of life, since one fold can take an hour
        TextColumn("{task.description}"),
    )
    live = console.is_terminal and total > 0
    with Progress(*columns, console=console, transient=True, disable=not live) as progress:
        bar = progress.add_task("", total=total)
        for count, outcome in enumerate(sweep.execute(), start=1):
            seconds = (time.monotonic() - started) / count * (total - count)
            left = f"{timedelta(seconds=round(seconds))} left"
            progress.update(bar, advance=1, description=left)
            if not live:
                job = f"{labels[outcome.job.run_folder]} {outcome.job.label}".strip()
                say(f"[{count}/{total}] {job}: {'failed' if outcome.error else 'done'}, {left}")


def _spread(values: "pd.Series") -> str:
    """Mean ± SD over subjects: kappa and AUC as they are, the others in percent."""
    scale, digits = (1, 2) if values.name in ("kappa", "auc") else (100, 1)
    sd = f" ± {scale * values.std():.{digits}f}" if len(values) > 1 else ""
    return f"{scale * values.mean():.{digits}f}{sd}"


def _metrics(cells: "list[Cell]") -> dict[str, str]:
    shown = {"accuracy": "Accuracy %", "f1": "F1 %", "kappa": "Kappa"}
    counts = [cell.stored.info["class_counts"] for cell in cells if cell.stored]
    if any(max(each) > 1.5 * min(each) for each in counts):
        shown |= {"balanced_accuracy": "Balanced acc. %", "auc": "AUC"}
    return shown


def _show_subjects(cell: "Cell") -> None:
    from mibench.runs.store import by_subject

    subjects, metrics = by_subject(cell.scores), _metrics([cell])
    rows = [
        [name, subjects["n_folds"][name], *(_spread(subjects[m][[name]]) for m in metrics)]
        for name in subjects.index
    ]
    rows.append(["Mean ± SD", len(cell.scores), *(_spread(subjects[m]) for m in metrics)])
    show_table(["Subject", "Folds", *metrics.values()], rows, summary=True)
    if marks := cell.marks:
        say(f"These scores: {'; '.join(marks)}.", "yellow")
    assert cell.run
    say(f"Files: {cell.run.folder}", "dim")


def _show_cells(sweep: "Sweep") -> None:
    from mibench.runs.store import by_subject

    keys = list(dict.fromkeys(key for cell in sweep.cells for key in cell.varied))
    metrics = _metrics(sweep.cells) | {"val_accuracy": "Validation %"}
    marks = ["failed" if cell.error else "; ".join(cell.marks) for cell in sweep.cells]
    shared = len(set(marks)) == 1
    rows = []
    for cell, mark in zip(sweep.cells, marks, strict=True):
        scores = ["" if cell.error else _spread(by_subject(cell.scores)[m]) for m in metrics]
        rows.append([*(cell.varied.get(key, "") for key in keys), *scores, *[mark] * (not shared)])
    show_table([*keys, *metrics.values(), *[""] * (not shared)], rows, left=len(keys))
    if shared and marks[0]:
        say(f"All jobs: {marks[0]}.", "yellow")
    for cell in sweep.cells:
        if cell.error:
            say(f"{cell.label} failed. {cell.error}", "red")
    say(f"Files: {sweep.folder}", "dim")
