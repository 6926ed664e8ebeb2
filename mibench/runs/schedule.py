"""One command's runs: plan them all, train what is missing, and record the results."""

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from datetime import UTC, datetime
from pathlib import Path

import pandas as pd

from mibench._notes import Note
from mibench.csv_files import write_csv
from mibench.errors import MibenchError
from mibench.runs.archive import Archive
from mibench.runs.execute import Outcome, check_launcher, run_locally, run_on_cluster
from mibench.runs.job import check_subject_names
from mibench.runs.plan import Job, Run, check_before_loading, plan_run
from mibench.runs.scores import MAIN_METRICS, by_subject, mean_sd
from mibench.runs.store import SWEEP_FORMAT, StoredRun
from mibench.runs.study import Study, load_study, prepare_together, study_key
from mibench.settings import Config
from mibench.storage import digest, write_json


@dataclass
class Cell:
    """One configuration of a sweep, and what became of it."""

    config: Config
    varied: dict[str, str] = field(default_factory=dict)  # the overrides that set it apart
    run: Run | None = None
    stored: StoredRun | None = None
    error: str | None = None

    @property
    def label(self) -> str:
        return " ".join(f"{key}={value}" for key, value in self.varied.items())

    @property
    def marks(self) -> list[str]:
        """The run's marks, with completeness judged by the folds that were asked for."""
        if not self.run:
            return []
        marks = [*self.run.marks, *(self.stored.fold_marks if self.stored else [])]
        shown, planned = len(self.run.requested), self.run.n_planned
        if shown < planned:
            marks.append(Note("incomplete", n_done=shown, n_planned=planned))
        return list(dict.fromkeys(marks))

    @property
    def scores(self) -> pd.DataFrame:
        """A row for each fold that was asked for; none unless all of them are finished."""
        if self.error or not (self.run and self.stored):
            return pd.DataFrame()
        return self.stored.scores_of(self.run.requested)


class Schedule:
    """The work of one command. Several cells also leave a sweep's `folder`."""

    def __init__(self, cells: list[Cell]) -> None:
        self.cells, self.config = cells, cells[0].config
        self.folder: Path | None = None
        self.started = datetime.now(UTC)
        self._plan()
        if len(cells) > 1:
            self._describe_sweep()

    def _plan(self) -> None:
        check_launcher(self.config)
        if len(self.cells) > 1 and any(cell.config.fit_all == "only" for cell in self.cells):
            raise MibenchError(
                "A sweep compares test scores, and fit_all=only gives none. Set fit_all=true, or "
                "run one configuration at a time."
            )
        self._for_each_cell(lambda cell: check_before_loading(cell.config))
        prepare_together([cell.config for cell in self.cells if not cell.error])
        archives = {folder: Archive(folder) for folder in {c.config.output_dir for c in self.cells}}
        studies: dict[str, Study] = {}

        def plan(cell: Cell) -> None:
            if (key := study_key(cell.config)) not in studies:
                studies[key] = load_study(cell.config)
            check_subject_names(studies[key].trials.subjects, cell.config.output_dir)
            cell.run = plan_run(cell.config, studies[key], archives[cell.config.output_dir])

        self._for_each_cell(plan)
        # The other runs that this command found to be superseded, or to be current again.
        self.reviewed = sorted(folder for each in archives.values() for folder in each.changed)
        if not self.runs and len({cell.error for cell in self.cells}) == 1:
            raise MibenchError(self.cells[0].error)

    def _for_each_cell(self, step: Callable[[Cell], None]) -> None:
        """A cell that fails keeps its error, and takes no further step."""
        for cell in self.cells:
            try:
                if not cell.error:
                    step(cell)
            except MibenchError as error:
                cell.error = str(error)

    @property
    def notes(self) -> list[str]:
        """What the user must be told before training."""
        notes = (note for cell in self.cells if cell.run for note in cell.run.notes)
        return list(dict.fromkeys(notes))

    @property
    def training_notes(self) -> list[str]:
        """What was noticed while the finished folds trained."""
        notes = (note for cell in self.cells if cell.stored for note in cell.stored.notes)
        told = set(self.notes)
        return [note for note in dict.fromkeys(notes) if note not in told]

    @property
    def runs(self) -> list[Run]:
        """The distinct runs; two cells may come to the same one."""
        return list({cell.run.folder: cell.run for cell in self.cells if cell.run}.values())

    @property
    def pending(self) -> list[Job]:
        jobs = (job for cell in self.cells if cell.run for job in cell.run.pending)
        return list({job.folder: job for job in jobs}.values())

    def execute(self) -> Iterator[Outcome]:
        """Do the pending jobs, yielding each outcome. A run is recorded as soon as it is whole."""
        pending = self.pending
        left = Counter(job.run_folder for job in pending)
        failures: dict[Path, list[Outcome]] = {}
        # Folds start from their run's pre-trained network, so those come first.
        for pretraining in (True, False):
            jobs = [job for job in pending if (job.kind == "pretrain") == pretraining]
            for outcome in self._launch([job for job in jobs if job.run_folder not in failures]):
                folder = outcome.job.run_folder
                left[folder] -= 1
                if outcome.error:
                    failures.setdefault(folder, []).append(outcome)
                for cell in self.cells:
                    if cell.run and cell.run.folder == folder:
                        cell.error = _explain(failures.get(folder, []))
                        if not left[folder]:
                            self._record(cell)
                yield outcome
        for cell in self.cells:
            if not cell.stored:
                self._record(cell)
        if self.folder:
            self._describe_sweep()
            write_csv(self.folder / "cells.csv", self.table())

    def _launch(self, jobs: list[Job]) -> Iterator[Outcome]:
        config = self.config
        if jobs and config.launcher.name != "local":
            return run_on_cluster(
                jobs, config.n_jobs, config.launcher, config.output_dir / "cluster"
            )
        return run_locally(jobs, config.n_jobs)

    def _record(self, cell: Cell) -> None:
        if cell.run:
            cell.stored = StoredRun(cell.run.folder)
            cell.stored.collate()

    def table(self) -> pd.DataFrame:
        """`cells.csv`: each cell's overrides, mean and SD over subjects, marks, and any error."""
        rows = []
        for cell in self.cells:
            row: dict[str, object] = {}
            if len(scores := cell.scores):
                subjects = by_subject(scores)
                for metric in MAIN_METRICS:
                    row[metric.key], row[f"{metric.key}_sd"] = mean_sd(subjects[metric.key])
                row["val_accuracy"] = subjects["val_accuracy"].mean(skipna=False)
            run = {"run": cell.run.folder.name} if cell.run else {}
            rows.append(row | {"marks": "; ".join(cell.marks), "error": cell.error} | run)
        varied = pd.DataFrame([cell.varied for cell in self.cells]).fillna("")
        return pd.concat([varied, pd.DataFrame(rows)], axis=1)

    def _describe_sweep(self) -> None:
        cells = [
            {"varied": cell.varied, "run": cell.run and cell.run.folder.name, "error": cell.error}
            for cell in self.cells
        ]
        title = self.config.names.get("experiment", "sweep")
        key = digest([[cell["varied"], cell["run"]] for cell in cells])
        self.folder = self.config.output_dir / "sweeps" / f"{title}_{key}"
        names = {cell.config.name for cell in self.cells}
        description = {
            "format": SWEEP_FORMAT,
            "title": title,
            "name": names.pop() if len(names) == 1 else None,
            "started": self.started.isoformat(timespec="milliseconds"),
            "cells": cells,
        }
        write_json(self.folder / "sweep.json", description)


def _explain(failures: list[Outcome]) -> str | None:
    """The first failure of a run in full, and the others by name."""
    if len(failures) < 2:
        return failures[0].error if failures else None
    others = "; ".join(outcome.job.label for outcome in failures[1:6])
    if len(failures) > 6:
        others += f"; and {len(failures) - 6} more"
    return f"{failures[0].error} Also failed: {others}."
