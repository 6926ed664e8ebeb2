"""One command's runs, with their views: MLflow, and a sweep's tables and figures."""

import time
from collections import Counter
from collections.abc import Collection, Iterator
from contextlib import closing
from pathlib import Path

from mibench.report.sweep_files import write_sweep_files
from mibench.runs.execute import Outcome
from mibench.runs.schedule import Cell, Schedule
from mibench.runs.store import StoredRun
from mibench.settings import Tracking
from mibench.tracking.content import Status
from mibench.tracking.tracker import Tracker

UPDATE_SECONDS = 10  # quicker folds reach MLflow several at a time


class Sweep(Schedule):
    """A single run is a sweep of one cell."""

    def __init__(self, cells: list[Cell]) -> None:
        self.tracker = Tracker(cells[0].config.tracking, cells[0].config.output_dir)
        # Only the tracker needs credentials, and a cluster's jobs go to disk with their config.
        for cell in cells:
            tracking = Tracking(**cell.config.tracking.model_dump())  # a dump has no secrets
            cell.config = cell.config.model_copy(update={"tracking": tracking})
        super().__init__(cells)

    def execute(self) -> Iterator[Outcome]:
        left = Counter(job.run_folder for job in self.pending)
        with self.tracker.at_work():
            try:
                for folder in self.reviewed:
                    self.tracker.refresh(folder)
                if left:
                    self._show_all(left, "RUNNING")
                yield from self._execute_showing_progress(left)
                if self.folder:
                    write_sweep_files(self.folder, self._members())
            except (KeyboardInterrupt, GeneratorExit):
                self._show_all(left, "KILLED")
                raise
            except Exception as error:
                self._show_all(left, "FAILED", str(error))
                raise
            self.tracker.try_again()
            self._show_all(Counter(), "FINISHED")

    def _execute_showing_progress(self, left: Counter[Path]) -> Iterator[Outcome]:
        started = shown = time.monotonic()
        changed = set()
        with closing(super().execute()) as outcomes:  # type: ignore[type-var]
            for count, outcome in enumerate(outcomes, start=1):
                left[outcome.job.run_folder] -= 1
                changed.add(outcome.job.run_folder)
                now = time.monotonic()
                # Judged by when the next outcome is due, so that no score waits for a long fold.
                if now + (now - started) / count >= shown + UPDATE_SECONDS:
                    self._show_runs(changed, left, "RUNNING")
                    shown, changed = time.monotonic(), set()
                yield outcome

    def _show_all(self, left: Counter[Path], status: Status, error: str = "") -> None:
        """`status` is that of the runs with jobs `left`, and of the sweep."""
        self._show_runs({run.folder for run in self.runs}, left, status, error)
        if self.folder and self.tracker.active:
            if status == "FINISHED" and any(cell.error for cell in self.cells):
                status = "FAILED"
            self.tracker.log_sweep(self.folder, self._members(), status)

    def _show_runs(
        self, folders: Collection[Path], left: Counter[Path], status: Status, error: str = ""
    ) -> None:
        for folder, cell in self._cell_of_each_run().items():
            if folder in folders and self.tracker.active:
                stored = cell.stored or StoredRun(folder)
                is_own_name = not self.folder or "name" in cell.varied  # or it is the sweep's
                label = (is_own_name and cell.config.name) or ""
                if cell.error:
                    self.tracker.log_run(stored, label, "FAILED", cell.error)
                elif left[folder] > 0:
                    self.tracker.log_run(stored, label, status, error)
                else:
                    self.tracker.log_run(stored, label)

    def _cell_of_each_run(self) -> dict[Path, Cell]:
        return {cell.run.folder: cell for cell in self.cells if cell.run}

    def _members(self) -> list[StoredRun]:
        cells = self._cell_of_each_run()
        return [cell.stored or StoredRun(folder) for folder, cell in cells.items()]
