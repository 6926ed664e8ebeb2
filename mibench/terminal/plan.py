"""What a command is about to do."""

from collections.abc import Iterable
from typing import TYPE_CHECKING

from mibench.terminal.output import counted, say, show_notes

if TYPE_CHECKING:
    from mibench.data.trials import Trials
    from mibench.runs.plan import Run
    from mibench.settings import Preprocess
    from mibench.sweep import Cell, Sweep


def show_plan(sweep: "Sweep") -> None:
    show_work(sweep.cells, sweep.runs, sweep.notes)


def show_work(cells: "list[Cell]", runs: "list[Run]", notes: Iterable[str] = ()) -> None:
    n_folds, n_done = sum(len(run.requested) for run in runs), sum(run.n_done for run in runs)
    work = f"{counted(n_folds, 'fold')}: {n_done} done, {n_folds - n_done} to train"
    if len(cells) == 1:
        _describe(runs[0])
        say(work, "bold")
    else:
        say(f"{len(cells)} jobs, {work}", "bold")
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
