"""What an unfinished fold keeps on disk: the state to continue from, and how far it is.

A fold continues by running again, with each finished stage's result taken from the saved state.
Every save replaces the one file whole, so two commands that train the same fold cannot mix theirs.
"""

import contextlib
import json
import math
import time
import uuid
from dataclasses import dataclass
from pathlib import Path
from typing import Any

STATE_FORMAT = 1

Record = dict[str, Any]


class Workspace:
    """Without a `folder` nothing is written, and without `minutes` no state is."""

    def __init__(self, folder: Path | None = None, minutes: float | None = None) -> None:
        self.folder = folder
        self.interval = math.inf if folder is None or minutes is None else 60 * minutes
        self.merits: list[tuple[float, float] | None] = []  # of the search's finished candidates
        self.stages: dict[int, dict[str, Record]] = {}  # by candidate, then by the stage's name
        self.notes: list[str] = []
        self.progress: dict[str, Any] = {"resumed": False}
        self._saved_at, self._reported_at = time.monotonic(), -math.inf
        if folder and (folder / "state.safetensors").is_file():
            self._load(folder / "state.safetensors")

    def _load(self, file: Path) -> None:
        from mibench.training.state_file import DAMAGED, read_state

        try:
            state = read_state(file)
        except DAMAGED:
            state = {"format": None}
        if state["format"] != STATE_FORMAT:
            self.notes.append(
                "A fold's saved state could not be read, so the fold started again from the "
                "beginning."
            )
            return
        self.merits, self.stages = state["merits"], state["stages"]
        self.progress["resumed"] = True

    def has_lost(self, trial: int) -> bool:
        """Whether candidate `trial` ended before a restart, and was not the best so far."""
        return trial < len(self.merits) and trial not in self.stages

    def end_trial(self, trial: int, merit: tuple[float, float] | None, best: int | None) -> None:
        """Keep a candidate's merit, and of the ended ones' stages only those of the `best`."""
        if trial == len(self.merits):
            self.merits.append(merit)
        self.stages.setdefault(trial, {})
        self.stages = {n: each for n, each in self.stages.items() if n > trial or n == best}
        self.save_if_due()

    @property
    def save_is_due(self) -> bool:
        return time.monotonic() - self._saved_at >= self.interval

    def save_if_due(self) -> None:
        if not (self.folder and self.save_is_due):
            return
        from mibench.training.state_file import UnsavableError, write_state  # slow: PyTorch

        state = {"format": STATE_FORMAT, "merits": self.merits, "stages": self.stages}
        try:
            write_state(self.folder / "state.safetensors", state)
        except FileNotFoundError:
            pass  # another command has just finished this fold, and cleared the folder
        except OSError as error:
            self.notes.append(f"A fold's state could not be saved ({error.strerror}).")
        except UnsavableError as error:
            self.notes.append(
                f"A fold's state holds a {error}, so an interrupted stage starts again. Keep "
                "tensors, numbers, text, lists and dicts in a state_dict."
            )
        self._saved_at = time.monotonic()

    def report(self, **facts: Any) -> None:
        """Add `facts` to the progress, which is written at most once a second."""
        self.progress |= facts
        if not self.folder or time.monotonic() - self._reported_at < 1:
            return
        self._reported_at = time.monotonic()
        draft = self.folder / f".progress-{uuid.uuid4().hex[:8]}"
        with contextlib.suppress(OSError):  # only a display depends on it
            self.folder.mkdir(parents=True, exist_ok=True)
            draft.write_text(json.dumps(self.progress), encoding="utf-8")
            draft.replace(self.folder / "progress.json")


@dataclass(frozen=True)
class StageStore:
    """Where one stage of one member of one candidate keeps its state and its logs."""

    workspace: Workspace
    trial: int = 0  # the candidate's number, under the name that it has in stored keys and logs
    member: int = 0
    name: str = "train"

    @property
    def records(self) -> dict[str, Record]:
        return self.workspace.stages.setdefault(self.trial, {})

    @property
    def key(self) -> str:
        return f"trial{self.trial}_member{self.member}_{self.name}"

    @property
    def logs(self) -> Path:
        """Where loggers and callbacks write. It outlives the workspace."""
        if folder := self.workspace.folder:
            return folder.absolute().parents[1] / "logs" / folder.name / self.key
        return Path("lightning_logs", self.key)

    def recall(self) -> Record:
        return self.records.get(self.key, {})

    def keep(self, record: Record) -> None:
        self.records[self.key] = record
        self.workspace.save_if_due()
