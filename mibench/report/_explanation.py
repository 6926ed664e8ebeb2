"""What `mibench explain` stored of a run, and its statistics over subjects."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Self

import numpy as np
import pandas as pd

from mibench.csv_files import read_csv, write_csv
from mibench.report.statistics import holm
from mibench.runs.job import FoldKey, read_record
from mibench.runs.scores import ALPHA
from mibench.runs.store import StoredRun
from mibench.storage import read_json, write_json

EXPLANATION_FORMAT = 1


@dataclass(frozen=True)
class Explanation:
    importance: pd.DataFrame  # a row for each subject and part, as in `importance.csv`
    spans: dict[str, tuple[float, float]]  # of each band and window, by its name
    folds: list[FoldKey]
    shares_training: bool  # whether the decoders learned from each other's subjects

    def write(self, folder: Path) -> None:
        write_csv(folder / "importance.csv", self.importance)
        facts = {"spans": self.spans, "folds": self.folds, "shares_training": self.shares_training}
        write_json(folder / "importance.json", {"format": EXPLANATION_FORMAT, **facts})

    @classmethod
    def read(cls, folder: Path) -> Self | None:
        files = folder / "importance.csv", folder / "importance.json"
        if not all(file.exists() for file in files):
            return None
        facts = read_json(files[1], EXPLANATION_FORMAT)
        folds = [(subject, fold) for subject, fold in facts["folds"]]
        return cls(read_csv(files[0]), facts["spans"], folds, facts["shares_training"])

    @classmethod
    def joined(cls, several: Sequence[Self]) -> Self | None:
        """Those of one run as one. None if they share a subject, or removed different parts."""
        table = pd.concat([each.importance for each in several], ignore_index=True)
        parts = {frozenset(each.summary.index) for each in several}
        if len(parts) > 1 or table["subject"].nunique() < sum(each.n_subjects for each in several):
            return None
        folds = [key for each in several for key in each.folds]
        return cls(table, several[0].spans, folds, several[0].shares_training)

    @property
    def n_subjects(self) -> int:
        return self.importance["subject"].nunique()

    @property
    def needs_new_data(self) -> str:
        n_chans = min(max(len(self.of_kind("channel")) // 2, 1), 8)
        return (
            "These importances come from the test trials. If you choose channels, bands or windows "
            "by them, test that choice on new data: on these data its score would be too high. To "
            "choose channels within each fold instead, add "
            f"'preprocess.steps=[{{_target_:mibench.steps.ChannelSelection,n_chans:{n_chans}}}]'."
        )

    @cached_property
    def summary(self) -> pd.DataFrame:
        """For each kind and name, the `mean` over subjects and its interval, `low` to `high`.

        `p` is Student's against zero, with Holm's correction for all the parts of that kind.
        """
        from scipy import stats

        parts = self.importance.groupby(["kind", "name"], sort=False)["importance"]
        mean, n = parts.mean(), self.n_subjects
        # Such subjects are not independent. This is Nadeau and Bengio's (2003) correction.
        overlap = 1 / max(n - 1, 1) if self.shares_training else 0
        error = parts.std() * np.sqrt(1 / n + overlap)
        error = error.where(error > 1e-9)  # equal values say nothing of their spread
        half, t = stats.t.ppf(1 - ALPHA / 2, n - 1) * error, mean / error
        p = pd.Series(2 * stats.t.sf(t.abs(), n - 1), mean.index).fillna(1)
        p = p.groupby("kind").transform(holm)
        table = pd.DataFrame({"mean": mean, "low": mean - half, "high": mean + half, "p": p})
        return table.clip(-1, 1)  # no loss lies outside, however few the subjects are

    def of_kind(self, kind: str) -> pd.DataFrame:
        """Those rows of `summary`, by name."""
        return self.summary[self.summary.index.get_level_values("kind") == kind].droplevel("kind")

    @property
    def how_tested(self) -> str:
        if self.n_subjects < 2:
            return "One subject gives no interval and no test."
        text = f"Means over {self.n_subjects} subjects, with Student's 95 % intervals"
        if self.shares_training:
            text += ", widened because the subjects' decoders share training trials"
        return f"{text}."


def selection_counts(run: StoredRun, folds: list[FoldKey]) -> pd.Series | None:
    """In how many of `folds` the steps kept each channel. None if they select no channels."""
    ch_names, kept = run.info["ch_names"], []
    for key in folds:
        steps = [step["ch_names"] for step in read_record(run.fold_folder(*key)).get("steps", [])]
        # A later step may turn the channels into components.
        kept.append(next((each for each in steps[::-1] if set(each) <= set(ch_names)), ch_names))
    counts = pd.Series({name: sum(name in each for each in kept) for name in ch_names})
    return counts if (counts < len(folds)).any() else None
