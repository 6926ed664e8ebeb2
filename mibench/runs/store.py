"""A run's folder. The folds' files are the record; all else is a view of them."""

from functools import cached_property
from pathlib import Path
from typing import Any
from urllib.parse import quote

import pandas as pd
import yaml

from mibench.csv_files import read_csv, write_csv
from mibench.settings import Config
from mibench.storage import read_json

RUN_FORMAT = 1
METRICS = ["accuracy", "f1", "kappa", "f1_macro", "balanced_accuracy", "auc"]

FoldKey = tuple[str, int]  # subject and fold


def fold_folder(run_folder: Path, subject: str, fold: int) -> Path:
    return run_folder / "folds" / f"{quote(subject, safe='')}_{fold}"


class StoredRun:
    """The folds that were finished when this object was made."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.info: dict[str, Any] = read_json(folder / "run.json", RUN_FORMAT)
        self.planned: list[FoldKey] = [
            (subject, fold)
            for subject, count in self.info["folds"].items()
            for fold in range(count)
        ]
        self.finished = [key for key in self.planned if self.fold_folder(*key).is_dir()]

    @property
    def name(self) -> str:
        return self.folder.name

    def fold_folder(self, subject: str, fold: int) -> Path:
        return fold_folder(self.folder, subject, fold)

    @cached_property
    def config(self) -> Config:
        return Config.parse(yaml.safe_load((self.folder / "config.yaml").read_text("utf-8")))

    @property
    def complete(self) -> bool:
        return len(self.finished) == len(self.planned)

    @property
    def marks(self) -> list[str]:
        """What must stand beside this run's scores wherever they are shown."""
        partial = f"incomplete: {len(self.finished)} of {len(self.planned)} folds"
        return self.info["marks"] + [partial] * (not self.complete)

    @cached_property
    def scores(self) -> pd.DataFrame:
        """A row a fold."""
        files = (self.fold_folder(*key) / "scores.json" for key in self.finished)
        return pd.DataFrame([read_json(file, RUN_FORMAT)["scores"] for file in files])

    @cached_property
    def predictions(self) -> pd.DataFrame:
        """A row a test trial and fold, with a column `p_<class>` for each class."""
        return self._gather("predictions.csv")

    @cached_property
    def history(self) -> pd.DataFrame:
        """A row an epoch, stage, member and fold; empty for a classical model."""
        return self._gather("history.csv")

    def _gather(self, name: str) -> pd.DataFrame:
        files = (self.fold_folder(*key) / name for key in self.finished)
        tables = [read_csv(file) for file in files if name != "history.csv" or file.exists()]
        return pd.concat(tables, ignore_index=True) if tables else pd.DataFrame()

    def collate(self) -> None:
        """Bring `scores.csv` and `predictions.csv` up to date with the folds."""
        scores, predictions = self.folder / "scores.csv", self.folder / "predictions.csv"
        current = predictions.exists() and scores.exists()
        if self.finished and not (current and self._same_as(read_csv(scores))):
            write_csv(predictions, self.predictions)
            write_csv(scores, self.scores)

    def _same_as(self, written: pd.DataFrame) -> bool:
        return written["seconds"].round(3).tolist() == self.scores["seconds"].round(3).tolist()


def by_subject(scores: pd.DataFrame) -> pd.DataFrame:
    """Each subject's mean over its folds, indexed by subject. Subjects are the unit of analysis."""
    grouped = scores.groupby("subject", sort=False)
    return grouped[[*METRICS, "val_accuracy"]].mean().assign(n_folds=grouped.size())


def stored_runs(output_dir: Path) -> list[StoredRun]:
    """Every run under `output_dir` that has a finished fold."""
    runs = [StoredRun(file.parent) for file in sorted((output_dir / "runs").glob("*/run.json"))]
    return [run for run in runs if run.finished]
