"""One command's runs, with their views: MLflow, and a sweep's tables."""

from collections.abc import Iterator

from mibench.report.tables import write_sweep_tables
from mibench.runs.execute import Outcome
from mibench.runs.schedule import Cell, Schedule
from mibench.tracking import Tracker

__all__ = ["Cell", "Sweep"]


class Sweep(Schedule):
    """A single run is a sweep of one cell."""

    def __init__(self, cells: list[Cell]) -> None:
        super().__init__(cells)
        self.tracker = Tracker(self.config.tracking, self.config.output_dir)

    def execute(self) -> Iterator[Outcome]:
        yield from super().execute()
        finished = [cell for cell in self.cells if cell.stored and not cell.error]
        for cell in finished:
            assert cell.stored
            self.tracker.log_run(cell.stored, cell.label)
        if self.folder:
            write_sweep_tables(self.folder)
            self.tracker.log_sweep(self.folder, [cell.stored for cell in finished if cell.stored])
