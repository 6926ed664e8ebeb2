"""A row of MLflow's table: as the files would have it, and as a store has it."""

from dataclasses import dataclass, field
from datetime import datetime
from pathlib import Path
from typing import Any, Literal

from mibench.runs.store import SWEEP_FORMAT, StoredRun, read_audit
from mibench.secrets import redact
from mibench.storage import digest, read_json
from mibench.tracking.content import dataset_name

Status = Literal["RUNNING", "FINISHED", "FAILED", "KILLED"]

CONTENT_VERSION = 2  # raise it when MLflow is to show more of the runs that it already has
SWEEP_CONTENT_VERSION = 3  # likewise, of the sweeps
LONGEST_NAME = 230
KEY, FOLDER, NAME, STATE = "mibench.key", "mibench.folder", "mibench.name", "mibench.state"
PARENT, ERROR = "mlflow.parentRunId", "mibench.error"


@dataclass(frozen=True)
class Entry:
    """What the files say. It is cheap to make, so that nothing is logged twice."""

    key: str  # the name of the run's or sweep's folder
    name: str
    renames: bool  # whether `name` replaces one that an earlier command gave
    status: Status
    started: datetime
    state: str  # changes whenever the metrics or artifacts do
    tags: dict[str, str] = field(default_factory=dict)


@dataclass(frozen=True)
class Logged:
    """What a store says."""

    run_id: str
    name: str
    status: Status
    tags: dict[str, str]
    deleted: bool
    has_artifacts: bool = True

    def has_content_of(self, entry: Entry) -> bool:
        same = self.tags.get(STATE) == entry.state and self.status == entry.status
        return same and self.has_artifacts

    def name_for(self, entry: Entry) -> str:
        """A name that the user gave in MLflow's UI stays."""
        if NAME in self.tags:
            ours = self.name == self.tags[NAME]
        else:  # early releases gave the folder's name or a cell's overrides, and kept no record
            given = self.name.removesuffix(" (simulated)")
            if given == entry.key:
                return entry.name
            ours = all("=" in word for word in given.split())
        return entry.name if ours and entry.renames else self.name

    def shows(self, entry: Entry) -> bool:
        return (
            self.has_content_of(entry)
            and not self.deleted
            and self.name == self.name_for(entry)
            and entry.tags.items() <= self.tags.items()
        )


def run_entry(stored: StoredRun, label: str, status: Status, error: str = "") -> Entry:
    config = stored.config
    dataset, protocol = dataset_name(stored), config.protocol["name"]
    name = label or config.name or f"{config.title} on {dataset}, {protocol}"
    return Entry(
        key=stored.name,
        name=_marked(name, [stored]),
        renames=bool(label or config.name),
        status=status,
        started=_planned(stored),
        state=digest([CONTENT_VERSION, status, stored.state, read_audit(stored)]),
        tags={ERROR: redact(error)[:5000]} if error else {},
    )


class StoredSweep:
    """A sweep's folder, and those of its runs that exist."""

    def __init__(self, folder: Path, members: list[StoredRun]) -> None:
        self.folder, self.members = folder, members
        self.info: dict[str, Any] = read_json(folder / "sweep.json", SWEEP_FORMAT)
        self.cells: list[dict[str, Any]] = self.info["cells"]
        self.varied = list(dict.fromkeys(key for cell in self.cells for key in cell["varied"]))
        # A run has one parent and may be in many sweeps, so each sweep also has a tag of its own.
        self.tag = f"mibench.sweep_{digest(folder.name)}"

    @property
    def name(self) -> str:
        if self.info.get("name"):
            return self.info["name"]
        datasets = dict.fromkeys(map(dataset_name, self.members))
        what = self.info["title"]
        if what == "sweep":
            models = {run.config.title for run in self.members}
            what = f"{models.pop()} by" if len(models) == 1 else "Sweep of"
            what += f" {', '.join(self.varied)}"
        return f"{what} on {', '.join(datasets)}" if datasets else what

    @property
    def started(self) -> datetime:
        if started := self.info.get("started"):
            return datetime.fromisoformat(started).astimezone()
        return max(map(_planned, self.members), default=datetime.now().astimezone())

    @property
    def files(self) -> list[Path]:
        return sorted(file for file in self.folder.glob("[!.]*") if file.is_file())

    def entry(self, status: Status) -> Entry:
        # Not sweep.json itself, whose time changes when a finished command is run again.
        files = [file for file in self.files if file.name != "sweep.json"]
        tables = {f.name: f.read_text("utf-8", "replace") for f in files if f.suffix == ".csv"}
        state = digest([SWEEP_CONTENT_VERSION, status, self.cells, [f.name for f in files], tables])
        name = _marked(self.name, self.members)
        return Entry(self.folder.name, name, True, status, self.started, state, {self.tag: "true"})


def cell_label(varied: dict[str, str]) -> str:
    """What a sweep's cell is called: its own `name=`, or else the overrides that set it apart."""
    if "name" in varied:
        return varied["name"].strip("'\"")
    return " ".join(f"{key}={value}" for key, value in varied.items())


def _marked(name: str, runs: list[StoredRun]) -> str:
    name = redact(name)[:LONGEST_NAME]
    if "simulated" not in name and any("simulated data" in run.marks for run in runs):
        return f"{name} (simulated)"
    return name


def _planned(stored: StoredRun) -> datetime:
    return datetime.fromisoformat(stored.info["provenance"]["time"])
