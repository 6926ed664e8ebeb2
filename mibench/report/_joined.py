"""The runs of several output folders. A run that lies in more than one gets all their folds."""

import logging
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path

import pandas as pd

from mibench.errors import MibenchError
from mibench.report.results import grouped
from mibench.report.wording import counted, listed
from mibench.runs.job import read_scores
from mibench.runs.scores import by_subject
from mibench.runs.store import StoredRun, stored_runs

log = logging.getLogger(__name__)


class JoinedRun(StoredRun):
    """A fold that several `parts` hold is the first one's, whatever its score."""

    def __init__(self, parts: list[StoredRun]) -> None:
        self.parts = parts
        self._holders = {key: part for part in reversed(parts) for key in part.finished}
        super().__init__(parts[0].folder)
        self.finished = [key for key in self.planned if key in self._holders]

    def fold_folder(self, subject: str, fold: int) -> Path:
        return self._holders.get((subject, fold), self.parts[0]).fold_folder(subject, fold)

    @cached_property
    def superseded(self) -> str | None:
        return next(filter(None, (part.superseded for part in self.parts)), None)

    @property
    def tables(self) -> dict[str, pd.DataFrame]:
        """Those that each part's folder holds for its own folds."""
        subjects = by_subject(self.scores).reset_index()
        return {"scores": self.scores, "subjects": subjects, "predictions": self.predictions}

    @property
    def warnings(self) -> list[str]:
        notes = []
        unequal = {
            key
            for part in self.parts[1:]
            for key in part.finished
            if read_scores(part.fold_folder(*key))["accuracy"] != self._rows[key]["accuracy"]
        }
        if unequal:
            notes.append(
                f"The folders give different accuracies for {counted(len(unequal), 'fold')} of "
                f"{self.name}. The folder that was named first is used."
            )
        ours, *others = (part.info.get("provenance", {}).get("versions", {}) for part in self.parts)
        if unlike := [name for name in ours if any(o.get(name) != ours[name] for o in others)]:
            notes.append(
                f"The folds of {self.name} were computed with different versions of "
                f"{listed(unlike)}. The methods paragraph names only those of the first folder."
            )
        return notes


def read_runs(output_dirs: Sequence[Path]) -> list[StoredRun]:
    """Every run that has a finished fold. A run's name holds the digest of all that defines it."""
    found = []
    for output_dir in dict.fromkeys(output_dirs):
        if not (own := stored_runs(output_dir)):
            raise MibenchError(
                f"{output_dir} holds no finished fold. Run a study first, or name its output_dir."
            )
        found += own
    for run in found:
        _refresh_tables(run)
    copies = grouped(found, lambda run: run.name)
    return [JoinedRun(parts) if len(parts) > 1 else parts[0] for parts in copies]


def _refresh_tables(run: StoredRun) -> None:
    """Folds that were copied in from another machine are not yet in the run's tables."""
    file = run.folder / "scores.csv"
    try:
        if file.exists() and file.read_bytes().count(b"\n") != 1 + len(run.finished):
            run.collate()
    except OSError as error:
        log.warning(
            "The CSV files in %s lack some folds and could not be updated: %s", run.folder, error
        )


def join_warnings(runs: Sequence[StoredRun]) -> list[str]:
    """Where joined folders disagree, and which runs look like halves of one but are not."""
    notes = [note for run in runs if isinstance(run, JoinedRun) for note in run.warnings]
    return notes + why_not_joined(runs)


def why_not_joined(runs: Sequence[StoredRun]) -> list[str]:
    notes = []
    single = [run for run in runs if not (isinstance(run, JoinedRun) or run.superseded)]
    for alike in grouped(
        single, lambda run: (run.name.rpartition("_")[0], run.method.digest, run.config.seed)
    ):
        if len({run.folder.parent for run in alike}) > 1:
            notes.append(
                f"{listed(run.name for run in alike)} are not joined, because their subjects or "
                "trials differ. To divide one run between machines, give each the same data and "
                "`subjects`, and its own `test_subjects` or `folds`."
            )
    return notes
