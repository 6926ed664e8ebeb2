"""How far training is: the finished folds, and each worker's epoch."""

import json
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import timedelta
from typing import Any

from rich.console import Group
from rich.live import Live
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn
from rich.table import Table
from rich.text import Text

from mibench.errors import MibenchError
from mibench.runs.job import Job
from mibench.sweep import Sweep
from mibench.terminal import console, say, show_notes

LINE_SECONDS = 60.0  # between reports on open folds, off a terminal
MOST_WORKERS = 16  # that are shown


class Watch:
    """The jobs at work, as their workspaces tell. So it sees a cluster's too."""

    def __init__(self, sweep: Sweep) -> None:
        self.jobs = {job.workspace: job for job in sweep.pending}
        self.labels = {cell.run.folder: cell.label for cell in sweep.cells if cell.run}
        self.started = time.time()

    def name(self, job: Job) -> str:
        return f"{self.labels[job.run_folder]} {job.label}".strip()

    def workers(self) -> list[tuple[str, str]]:
        """Each open job's name and state."""
        files = (file for run in self.labels for file in run.glob("unfinished/*/progress.json"))
        found = []
        for file in sorted(files):
            with suppress(OSError, ValueError):  # the job has just ended
                job = self.jobs.get(file.parent)
                if job and file.stat().st_mtime >= self.started:
                    found.append((self.name(job), describe(json.loads(file.read_text("utf-8")))))
        return found[:MOST_WORKERS]


def describe(progress: dict[str, Any]) -> str:
    """Such as "epoch 12/200, validation 71.0 %, up to 0:03:08 left"."""
    parts = [
        f"{word} {progress[part]}/{progress[f'n_{part}s']}"
        for part, word in (("trial", "candidate"), ("member", "member"))
        if part in progress
    ]
    if progress.get("stage") not in (None, "train"):
        parts.append(progress["stage"])
    if progress.get("max_epochs"):
        parts.append(f"epoch {progress['epoch']}/{progress['max_epochs']}")
    if progress.get("val_accuracy") is not None:
        parts.append(f"validation {100 * progress['val_accuracy']:.1f} %")
    if progress.get("seconds_per_epoch"):
        seconds = progress["seconds_per_epoch"] * (progress["max_epochs"] - progress["epoch"])
        parts.append(f"up to {_clock(seconds)} left")
    if progress.get("resumed"):
        parts.append("resumed")
    return ", ".join(parts) or "fitting"


def _clock(seconds: float) -> str:
    return str(timedelta(seconds=round(seconds)))


def show_progress(sweep: Sweep) -> None:
    """Execute the sweep."""
    if sweep.config.launcher.name == "local" and sweep.pending:
        _show_device(sweep)
    watch, started = Watch(sweep), time.monotonic()
    total = len(watch.jobs)
    columns = BarColumn(), MofNCompleteColumn(), TimeElapsedColumn()
    bar = Progress("Training", *columns, TextColumn("{task.description}"), console=console)
    task, live = bar.add_task("", total=total), console.is_terminal and total > 0
    with _live(bar, watch) if live else _now_and_then(watch):
        for count, outcome in enumerate(sweep.execute(), start=1):
            del watch.jobs[outcome.job.workspace]
            left = f"{_clock((time.monotonic() - started) / count * (total - count))} left"
            bar.update(task, advance=1, description=left)
            if outcome.error or not live:
                result = "failed" if outcome.error else "done"
                say(f"[{count}/{total}] {watch.name(outcome.job)}: {result}, {left}")


def _show_device(sweep: Sweep) -> None:
    """Where the networks will train. Classical models need no device, and no PyTorch."""
    from mibench.models.build import is_classical
    from mibench.training._devices import describe_choice, fallback_notes

    trainers = {
        run.config.trainer.accelerator: run.config.trainer
        for run in sweep.runs
        if run.pending and not all(map(is_classical, [run.config.model, *run.config.ensemble.also]))
    }
    for trainer in trainers.values():
        with suppress(MibenchError):  # which that cell's folds report
            say(f"Device: {describe_choice(trainer)}")
            show_notes(fallback_notes(trainer))


def _live(bar: Progress, watch: Watch) -> Live:
    def render() -> Group:
        workers = Table.grid(padding=(0, 1))
        for name, state in watch.workers():
            workers.add_row(Text(f"{name}:"), Text(state), style="dim")
        return Group(bar.get_renderable(), workers)

    return Live(get_renderable=render, console=console, transient=True, refresh_per_second=1)


@contextmanager
def _now_and_then(watch: Watch) -> Iterator[None]:
    ended = threading.Event()

    def report() -> None:
        while not ended.wait(LINE_SECONDS):
            for name, state in watch.workers():
                say(f"{name}: {state}")

    threading.Thread(target=report, daemon=True).start()
    try:
        yield
    finally:
        ended.set()
