"""What a run shows in the terminal. Off a terminal, the same as plain lines."""

import logging
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

if TYPE_CHECKING:
    from mibench.data.trials import Trials
    from mibench.runs.plan import Run
    from mibench.settings import Preprocess
    from mibench.sweep import Cell, Sweep

# Markup is off throughout, so that brackets in users' names stay text.
console = Console(markup=False, highlight=False, emoji=False)
if not console.is_terminal:
    console.width = 240


def say(text: str, style: str = "") -> None:
    # A terminal breaks prose between words; a path or a log's line stays whole.
    console.print(text, style=style, soft_wrap=not console.is_terminal or style == "dim")


def counted(number: int, noun: str) -> str:
    return f"1 {noun}" if number == 1 else f"{number} {noun}s"


class LogHandler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        if record.levelno >= logging.WARNING:
            say(f"Warning: {record.getMessage()}", "yellow")
        else:
            say(record.getMessage(), "dim")


def show_table(
    header: Sequence[str], rows: Iterable[Sequence[object]], left: int = 1, summary: bool = False
) -> None:
    """The first `left` columns are text, which wraps; `summary` sets the last row apart."""
    table = Table(
        box=box.SIMPLE_HEAD if console.is_terminal else None,
        pad_edge=False,
        show_edge=False,
        collapse_padding=console.is_terminal,
    )
    cells = [[Text(str(value)) for value in row] for row in rows]
    for index, name in enumerate(header):
        if index < left:
            table.add_column(Text(name), overflow="fold", no_wrap=summary and index == 0)
        else:  # as wide as its longest number, however long its heading
            texts = [*name.split(), *(row[index].plain for row in cells if index < len(row))]
            width = max(map(len, texts), default=0) if console.is_terminal else None
            table.add_column(Text(name), justify="right", overflow="fold", width=width)
    for row in cells:
        table.add_row(*row, style="bold" if summary and row is cells[-1] else None)
    if console.is_terminal:
        console.line()
    console.print(table)
    if console.is_terminal:
        console.line()


def show_notes(notes: Iterable[str]) -> None:
    for note in dict.fromkeys(notes):
        say(f"Note: {note}", "yellow")


def show_plan(sweep: "Sweep") -> None:
    show_work(sweep.cells, sweep.runs, sweep.notes)


def show_work(cells: "list[Cell]", runs: "list[Run]", notes: Iterable[str] = ()) -> None:
    n_folds, n_done = sum(len(run.requested) for run in runs), sum(run.n_done for run in runs)
    work = f"{counted(n_folds, 'fold')}: {n_done} done, {n_folds - n_done} to train"
    if n_decoders := sum(len(run.decoders) for run in runs):
        n_pending = sum(job.kind == "all" for run in runs for job in run.pending)
        work = f"{work}; " if n_folds else ""
        work += f"{counted(n_decoders, 'decoder')} for later use: {n_pending} to train"
    if len(cells) == 1:
        _describe(runs[0])
        say(work, "bold")
    else:
        say(f"{len(cells)} cells, {work}", "bold")
    show_notes(notes)
    for cell in cells:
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
        f"{counted(len(trials.subjects), 'subject')}, {len(trials)} trials of "
        f"{' / '.join(trials.classes)}; {counted(len(trials.ch_names), 'channel')}, "
        f"{trials.tmin:g} to {trials.tmin + trials.duration:g} s at {trials.sfreq:g} Hz, {band}"
    )


def run_sweep(sweep: "Sweep") -> None:
    """Show the plan, train with progress, and show the results."""
    from mibench.terminal.estimate import show_if_long
    from mibench.terminal.progress import show_progress
    from mibench.terminal.results import show_results

    show_plan(sweep)
    show_if_long(sweep)
    show_progress(sweep)
    if sweep.config.fit_all != "only":
        show_results(sweep)
    for run in sweep.runs:
        if any(folder.is_dir() for folder in run.decoders):
            _show_decoders(run)


def _show_decoders(run: "Run") -> None:
    from mibench._identity.model_spec import specs_of
    from mibench._identity.used import needs_validation

    is_needed = needs_validation(run.config, specs_of(run.config))
    withholds = is_needed or run.config.validation == "always"
    if withholds and not is_needed:
        show_notes(
            ["This method needs no validation trials. Add validation=if_needed to train on them."]
        )
    say("Decoders for later use, which have no test score:")
    for folder, split in run.decoder_splits.items():
        if folder.is_dir():
            used = split if withholds else split.without_validation()
            sizes = f"{len(used.train)} training and {len(used.validation)} validation trials"
            say(f"  {sizes}: {folder}", "dim")
