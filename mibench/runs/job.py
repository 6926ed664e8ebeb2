"""One decoder to train, and the files that it leaves."""

import csv
import io
import re
import sys
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal
from urllib.parse import quote

from mibench.code import Code
from mibench.errors import MibenchError
from mibench.settings import Config
from mibench.storage import digest, read_json

RUN_FORMAT = 3
_LONGEST_NAME = 239  # file systems allow 255 bytes, and a draft's prefix takes 16
# Windows takes these for devices, and drops a dot at the end of a name.
_NOT_ON_WINDOWS = re.compile(r"(?i)(con|prn|aux|nul|com\d|lpt\d)(\..*)?|.*\.")

FoldKey = tuple[str, int]  # subject and fold


def fold_folder(run_folder: Path, subject: str, fold: int) -> Path:
    return run_folder / "folds" / _folder_name(subject, f"_{fold}")


def _folder_name(subject: str, suffix: str = "") -> str:
    name = quote(subject, safe="")
    if len(name + suffix) > _LONGEST_NAME:
        name = f"{name[:36]}~{digest(subject)}"
    if sys.platform == "win32" and _NOT_ON_WINDOWS.fullmatch(name + suffix):
        name = digest(subject)
    return name + suffix


def check_subject_names(subjects: Iterable[str], output_dir: Path) -> None:
    """Refuse two subjects who would share their folders, as is usual on Windows and macOS."""
    seen: dict[str, str] = {}
    for subject in subjects:
        other = seen.setdefault(_folder_name(subject).lower(), subject)
        if other != subject and _ignores_case(output_dir):
            raise MibenchError(
                f"The subjects {other} and {subject} differ only in upper and lower case, which "
                f"the file names in {output_dir} cannot tell apart. Rename one of them."
            )


def _ignores_case(output_dir: Path) -> bool:
    return (output_dir / "CACHE").exists()  # loading the trials has made `cache`


@dataclass(frozen=True)
class Job:
    """It is small, so that any worker on any node can take it."""

    config: Config
    run_folder: Path
    identity: str  # of the study, so that a worker notices data that changed meanwhile
    kind: Literal["fold", "pretrain", "all"]
    subject: str = ""
    fold: int = 0
    code: Code = field(default_factory=dict)  # and so for code
    key: str = ""  # of its method, seed and trials: jobs with one key have one result
    loaded: float = 0.0  # when its study was, so that a worker keeps no earlier command's

    @property
    def folder(self) -> Path:
        if self.kind == "fold":
            return fold_folder(self.run_folder, self.subject, self.fold)
        if self.kind == "all":
            return self.run_folder / "decoders" / _folder_name(self.subject)
        return self.run_folder / "pretrained"

    @property
    def workspace(self) -> Path:
        """What the job keeps while it is unfinished: its saved state and its progress."""
        return self.run_folder / "unfinished" / f"{self.kind}_{self.folder.name[:100]}_{self.key}"

    @property
    def label(self) -> str:
        return {
            "fold": f"subject {self.subject}, fold {self.fold}",
            "all": f"all trials of {self.subject}",
            "pretrain": "pre-training",
        }[self.kind]


def read_record(folder: Path) -> dict[str, Any]:
    """A finished job's key, device, commits and notes. Empty for a job of format 1."""
    file = folder / "fold.json"
    return read_json(file, RUN_FORMAT) if file.exists() else {}


def read_scores(folder: Path) -> dict[str, Any]:
    """A fold's row of scores, once its tables are seen to be whole."""
    scores = read_json(folder / "scores.json", RUN_FORMAT)["scores"]
    for name, count in (("predictions.csv", "n_test"), ("history.csv", "n_epochs")):
        if scores.get(count) and _count_rows(folder / name) != scores[count]:
            raise MibenchError(
                f"{folder / name} is cut short or damaged: it should have {scores[count]} rows. "
                "Restore it, or run the command that made it again, which retrains that fold."
            )
    return scores


def _count_rows(file: Path) -> int | None:
    try:
        text = file.read_text("utf-8")
        return sum(1 for _ in csv.reader(io.StringIO(text))) - 1 if text.endswith("\n") else None
    except (OSError, ValueError, csv.Error):
        return None
