"""What MLflow is to show of a stored run or sweep, as plain values."""

import hashlib
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from datetime import datetime
from pathlib import Path
from typing import Any, Literal

from mibench._identity.used import dotted
from mibench._notes import of_kind
from mibench.report.calibration import numbered
from mibench.report.results import SIZE, Result, all_marks, method_name
from mibench.report.sweeps import Block, sweep_calibrations
from mibench.runs.scores import MAIN_METRICS, METRICS, by_subject
from mibench.runs.store import SWEEP_FORMAT, StoredRun, read_audit
from mibench.secrets import redact
from mibench.storage import digest, read_json
from mibench.tracking._names import dataset_name, place, run_name

# These do not change a run's results, and MLflow forbids a parameter a second value.
NOT_PARAMETERS = {"test_subjects", "folds", "fit_all", "n_jobs", "tracking", "launcher", "names"}
NOT_PARAMETERS |= {"data_dir", "output_dir", "pretrain", "name"}
Status = Literal["RUNNING", "FINISHED", "FAILED", "KILLED"]

CONTENT_VERSION = 2  # raise it when MLflow is to show more of the runs that it already has
SWEEP_CONTENT_VERSION = 3  # likewise, of the sweeps
LONGEST_NAME = 230
KEY, FOLDER, NAME, STATE = "mibench.key", "mibench.folder", "mibench.name", "mibench.state"
NAME_DIGEST = "mibench.name_digest"  # to look for a name without putting it in a query
PARENT, ERROR = "mlflow.parentRunId", "mibench.error"
LONGEST_VALUE = 5000
PICKED = "picked_on_validation"
CALIBRATION_TRIALS = "calibration_trials"  # a metric too, since MLflow sorts parameters as text


def valid_key(name: str) -> str:
    """A metric's key that MLflow accepts; names that had to change stay distinct."""
    safe = re.sub(r"[^A-Za-z0-9_/ -]", "_", name)
    if safe == name:
        return name
    return f"{safe[:200]}_{hashlib.sha256(name.encode()).hexdigest()[:4]}"


def parameters(stored: StoredRun) -> dict[str, str]:
    settings = dotted(stored.config.model_dump(mode="json", exclude=NOT_PARAMETERS))
    # The first release's runs did not record which settings are used, so they show them all.
    if "method" in stored.info:
        others = ("dataset", "subjects", "seed")  # used, but no part of the method
        settings = {key: value for key, value in settings.items() if key.startswith(others)}
        settings |= stored.method.settings
    values = stored.config.names | settings
    return {key: redact(str(value))[:LONGEST_VALUE] for key, value in values.items()}


def tags(stored: StoredRun) -> dict[str, str]:
    found = {"marks": "; ".join(stored.marks) or "none", "complete": str(stored.complete)}
    if stored.devices:
        found["devices"] = ", ".join(stored.devices)
    if commit := stored.info["provenance"].get("commit"):
        found["mlflow.source.git.commit"] = commit
    if audit := read_audit(stored):
        found["audit"] = "flagged" if audit["flagged"] else "passed"
        found["audit_verdict"] = audit["verdict"]
    return found


def metrics(stored: StoredRun) -> dict[str, float]:
    """The scores of the finished folds, and the audit's. One that is undefined is NaN."""
    found: dict[str, float | None] = {"n_folds": len(stored.finished)}
    if SIZE in stored.method.settings:
        found[CALIBRATION_TRIALS] = stored.method.settings[SIZE]
    if stored.finished:
        subjects = by_subject(stored.scores)
        for metric in [*METRICS, "val_accuracy"]:
            found[metric] = subjects[metric].mean(skipna=False)
            found[f"{metric}_sd"] = subjects[metric].std(skipna=False)
        for metric in (each.key for each in MAIN_METRICS):
            for subject, value in subjects[metric].items():
                found[f"subject_{metric}/{subject}"] = value
    if audit := read_audit(stored):
        found |= {f"audit/{each['name']}": each["accuracy"] for each in audit["controls"]}
        found |= {f"audit/without {each['name']}": each["loss"] for each in audit["removals"]}
    return {
        valid_key(name): float("nan" if value is None else value) for name, value in found.items()
    }


def only_pick(blocks: list[Block]) -> Result | None:
    """A sweep's pick by validation. One with several tables has no single figure to report."""
    return blocks[0].pick if len(blocks) == 1 else None


def pick_metrics(pick: Result) -> dict[str, float]:
    found = {}
    for metric in METRICS:
        found[f"{PICKED}/{metric}"] = pick.subjects[metric].mean(skipna=False)
        found[f"{PICKED}/{metric}_sd"] = pick.subjects[metric].std(skipna=False)
    return found


def calibration_metrics(blocks: list[Block]) -> dict[str, dict[int, float]]:
    """Each curve's mean accuracy and the ends of its interval, by the number of trials.

    MLflow cannot take back a point, so a curve that further folds would change has other keys.
    """
    found = {}
    for name, calibration in numbered(sweep_calibrations(blocks)).items():
        for curve in calibration.drawn:
            group = name
            if of_kind(curve.whole.marks, "incomplete"):
                group += f"_incomplete_{len(curve.whole.scores)}_folds"
            stem = f"{group}/{valid_key(re.sub('[=./]', '_', curve.label))}/accuracy"
            means = curve.means() / 100
            for end, suffix in (("mean", ""), ("low", "_low"), ("high", "_high")):
                found[stem + suffix] = means[end].dropna().to_dict()
    return found


def sweep_marks(blocks: list[Block]) -> list[str] | None:
    """Those of the sweep's own metrics; None if it has none."""
    if pick := only_pick(blocks):
        return pick.marks
    points = [point for each in sweep_calibrations(blocks) for point in each.points]
    return all_marks(points) if points else None


def is_score(key: str) -> bool:
    """Whether such a key is given here, as opposed to a curve or a metric of the user's."""
    parts = ["audit", PICKED, *(f"subject_{metric.key}" for metric in MAIN_METRICS)]
    is_of_part = key.startswith(tuple(f"{part}/" for part in parts))
    return is_of_part or key.removesuffix("_sd") in [*METRICS, "val_accuracy"]


def curves(stored: StoredRun) -> Iterator[tuple[str, float, int]]:
    """Key, value and epoch of each column's mean over the folds that reached that epoch."""
    if stored.history.empty:
        return
    columns = stored.history.drop(columns=["subject", "fold", "member", "selected"])
    for (stage, epoch), row in columns.groupby(["stage", "epoch"]).mean().iterrows():
        for name, value in row.dropna().items():
            yield valid_key(f"{'curves' if stage == 'train' else stage}/{name}"), value, epoch


def seconds(stored: StoredRun) -> float:
    """The time that the finished folds took, added up."""
    return float(stored.scores["seconds"].sum()) if stored.finished else 0.0


@dataclass(frozen=True)
class ExpectedRow:
    """What the files say. It is cheap to make, so that nothing is logged twice."""

    key: str  # the name of the run's or sweep's folder
    name: str
    renames: bool  # whether `name` replaces one that an earlier command gave
    status: Status
    started: datetime
    state: str  # changes whenever the metrics or artifacts do
    tags: dict[str, str] = field(default_factory=dict)
    earlier_name: str = ""  # what earlier releases called it, outside a sweep

    @property
    def distinct_name(self) -> str:
        """For when another run has its name. As in the report, it ends like the folder's name."""
        return f"{self.name} ({self.key[-6:]})"


@dataclass(frozen=True)
class Logged:
    """What a store says."""

    run_id: str
    name: str
    status: Status
    tags: dict[str, str]
    deleted: bool
    has_artifacts: bool = True

    def has_content_of(self, entry: ExpectedRow) -> bool:
        same = self.tags.get(STATE) == entry.state and self.status == entry.status
        return same and self.has_artifacts

    def name_for(self, entry: ExpectedRow) -> str:
        """A name stays, unless the user gives another or an earlier release made it up."""
        if self.name == entry.distinct_name:
            return self.name
        bare = self.name.removesuffix(" (simulated)")
        is_early = bare in (entry.key, entry.earlier_name) or all("=" in w for w in bare.split())
        # One that the user gave in MLflow's UI always stays. The first release kept no record.
        is_ours = self.name == self.tags[NAME] if NAME in self.tags else is_early
        return entry.name if is_ours and (entry.renames or is_early) else self.name

    def shows(self, entry: ExpectedRow) -> bool:
        return (
            self.has_content_of(entry)
            and not self.deleted
            and self.name == self.name_for(entry)
            and self.tags.get(NAME_DIGEST) == digest(self.name)
            and entry.tags.items() <= self.tags.items()
        )


def run_entry(stored: StoredRun, label: str, status: Status, error: str = "") -> ExpectedRow:
    """`label` is the `name=` that this command gave to this very run, if any."""
    return ExpectedRow(
        key=stored.name,
        name=_marked(run_name(stored, label), [stored]),
        renames=bool(label),
        status=status,
        started=_planned(stored),
        state=digest([CONTENT_VERSION, status, stored.state, read_audit(stored)]),
        tags={ERROR: redact(error)[:LONGEST_VALUE]} if error else {},
        earlier_name=f"{stored.config.title} {place(stored)}",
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
            models = set(map(method_name, self.members))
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

    def entry(self, status: Status) -> ExpectedRow:
        # Not sweep.json itself, whose time changes when a finished command is run again.
        files = [file for file in self.files if file.name != "sweep.json"]
        tables = {f.name: f.read_text("utf-8", "replace") for f in files if f.suffix == ".csv"}
        state = digest([SWEEP_CONTENT_VERSION, status, self.cells, [f.name for f in files], tables])
        name = _marked(self.name, self.members)
        return ExpectedRow(
            self.folder.name, name, True, status, self.started, state, {self.tag: "true"}
        )


def _marked(name: str, runs: list[StoredRun]) -> str:
    name = redact(name)[:LONGEST_NAME]
    if "simulated" not in name and any(of_kind(run.marks, "simulated") for run in runs):
        return f"{name} (simulated)"
    return name


def _planned(stored: StoredRun) -> datetime:
    return datetime.fromisoformat(stored.info["provenance"]["time"])
