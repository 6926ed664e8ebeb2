"""A stored run's parameters, metrics and tags, as plain values."""

import hashlib
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from mibench.report.calibration import numbered
from mibench.report.results import SIZE, Result, all_marks
from mibench.report.sweeps import Block, sweep_calibrations
from mibench.runs.store import METRICS, StoredRun, by_subject, read_audit
from mibench.secrets import redact

# These do not change a run's results, and MLflow forbids a parameter a second value.
NOT_PARAMETERS = {"test_subjects", "folds", "fit_all", "n_jobs", "tracking", "launcher", "names"}
NOT_PARAMETERS |= {"data_dir", "output_dir", "pretrain", "name"}
LONGEST_VALUE = 5000
PICKED = "picked_on_validation"
CALIBRATION_TRIALS = "calibration_trials"  # a metric too, since MLflow sorts parameters as text


def valid_key(name: str) -> str:
    """A metric's key that MLflow accepts; names that had to change stay distinct."""
    safe = re.sub(r"[^A-Za-z0-9_/ -]", "_", name)
    if safe == name:
        return name
    return f"{safe[:200]}_{hashlib.sha256(name.encode()).hexdigest()[:4]}"


def dataset_name(stored: StoredRun) -> str:
    """The user's own files go by their folder."""
    name, path = stored.config.names.get("dataset", "data"), stored.config.dataset.get("path")
    return Path(path).name if name == "files" and path else name


def parameters(stored: StoredRun) -> dict[str, str]:
    settings = dict(_flatten(stored.config.model_dump(mode="json", exclude=NOT_PARAMETERS)))
    # The first release's runs did not record which settings act, so they show them all.
    if "method" in stored.info:
        others = ("dataset", "subjects", "seed")  # they act, but are no part of the method
        settings = {key: value for key, value in settings.items() if key.startswith(others)}
        settings |= stored.method.settings
    values = stored.config.names | settings
    return {key: redact(str(value))[:LONGEST_VALUE] for key, value in values.items()}


def _flatten(settings: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for name, value in settings.items():
        if isinstance(value, dict) and not prefix:
            yield from _flatten(value, f"{name}.")
        else:
            yield prefix + name, value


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
    if stored.config.protocol["name"] == "calibration":
        found[CALIBRATION_TRIALS] = stored.method.settings[SIZE]
    if stored.finished:
        subjects = by_subject(stored.scores)
        for metric in [*METRICS, "val_accuracy"]:
            found[metric] = subjects[metric].mean(skipna=False)
            found[f"{metric}_sd"] = subjects[metric].std(skipna=False)
        for metric in ("accuracy", "f1", "kappa"):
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
            if any(mark.startswith("incomplete") for mark in curve.whole.marks):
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
    of_part = re.match(rf"(subject_(accuracy|f1|kappa)|audit|{PICKED})/", key)
    return bool(of_part) or key.removesuffix("_sd") in [*METRICS, "val_accuracy"]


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
