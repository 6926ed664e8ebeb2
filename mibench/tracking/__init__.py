"""MLflow's view of the stored runs. A failure here costs a warning, never a result."""

import hashlib
import logging
import math
import os
import re
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from filelock import FileLock

from mibench.csv_files import to_csv
from mibench.errors import MibenchError
from mibench.runs.store import METRICS, StoredRun, by_subject
from mibench.settings import Tracking
from mibench.storage import atomic, digest

if TYPE_CHECKING:
    from mlflow import MlflowClient
    from mlflow.entities import Run

# These do not change a run's results, and MLflow forbids a parameter a second value.
NOT_PARAMETERS = {"test_subjects", "folds", "fit_all", "n_jobs", "tracking", "launcher", "names"}
NOT_PARAMETERS |= {"data_dir", "output_dir", "pretrain"}

log = logging.getLogger(__name__)


def _set_environment() -> None:
    os.environ["MLFLOW_DISABLE_TELEMETRY"] = "true"
    os.environ["MLFLOW_DISABLE_AGENT_HINT"] = "true"
    os.environ.setdefault("MLFLOW_LOGGING_LEVEL", "ERROR")
    logging.getLogger("mlflow.store.db.utils").disabled = True
    os.environ.setdefault("MLFLOW_SUPPRESS_PRINTING_URL_TO_STDOUT", "true")
    os.environ.setdefault("MLFLOW_HTTP_REQUEST_MAX_RETRIES", "1")


def _sqlite_uri(file: Path) -> str:
    return "sqlite:///" + file.as_posix().replace("%", "%25").replace("?", "%3F")


class Tracker:
    def __init__(self, settings: Tracking, output_dir: Path) -> None:
        self.settings, self.output_dir, self.active = settings, output_dir, settings.enabled

    def log_run(self, stored: StoredRun, label: str = "") -> None:
        """Make the run's one MLflow run, or bring it up to date."""
        self._guarded(lambda: self._log_run(stored, label))

    def log_sweep(self, folder: Path, members: list[StoredRun]) -> None:
        """Nest `members` under one run that holds the files of the sweep's `folder`."""

        def work() -> None:
            parent = self._find_or_create(folder.name, folder.name).info.run_id
            self.client.log_artifacts(parent, str(folder))
            for stored in members:
                run = self._find_or_create(stored.name, stored.name)
                if run.data.tags.get("mlflow.parentRunId") != parent:
                    self.client.set_tag(run.info.run_id, "mlflow.parentRunId", parent)
            self.client.set_terminated(parent)

        self._guarded(work)

    def log_extra(
        self, stored: StoredRun, file: Path, metrics: dict[str, float], tags: dict[str, str]
    ) -> None:
        """Add a later analysis, such as an audit, to the run."""

        def work() -> None:
            run_id = self._find_or_create(stored.name, stored.name).info.run_id
            self._log_metrics(run_id, [(name, value, 0) for name, value in metrics.items()])
            self.client.log_artifact(run_id, str(file))
            for name, value in tags.items():
                self.client.set_tag(run_id, name, value)

        self._guarded(work)

    def _guarded(self, work: Callable[[], None]) -> None:
        if not self.active:
            return
        try:
            # MLflow's migrations and its look-up-then-create are not safe between processes.
            with FileLock(self.output_dir / ".mlflow.lock"), warnings.catch_warnings():
                warnings.simplefilter("ignore")
                work()
        except Exception as error:
            self.active = False
            log.warning(
                "MLflow was not updated: %s. The results are safe in %s, and the same command "
                "fills MLflow in once that is mended.",
                str(error).strip().partition("\n")[0].rstrip("."),
                self.output_dir / "runs",
            )

    @cached_property
    def client(self) -> "MlflowClient":
        _set_environment()
        from mlflow import MlflowClient

        database = self.output_dir / "mlflow.db"
        if not self.settings.uri and not database.exists():
            # A migration that is killed half-way would leave the store unusable.
            with atomic(database) as draft:
                MlflowClient(_sqlite_uri(draft)).search_experiments()
        return MlflowClient(self.settings.uri or _sqlite_uri(database))

    @cached_property
    def experiment_id(self) -> str:
        name = self.settings.experiment
        if (experiment := self.client.get_experiment_by_name(name)) is None:
            served = re.match("https?:|databricks", self.settings.uri or "")
            location = None if served else (self.output_dir / "mlartifacts").as_uri()
            kind = {"mlflow.experimentKind": "custom_model_development"}
            return self.client.create_experiment(name, location, kind)
        if experiment.lifecycle_stage == "deleted":
            raise MibenchError(
                f"experiment {name} is deleted; restore it or set tracking.experiment"
            )
        return experiment.experiment_id

    def _find_or_create(self, key: str, name: str) -> "Run":
        # The query holds a digest, so that no name of the user's can alter it.
        tags = {"mibench.key": digest(key), "mibench.folder": key}
        query = f"tags.`mibench.key` = '{tags['mibench.key']}'"
        found = self.client.search_runs([self.experiment_id], query, max_results=1)
        return found[0] if found else self.client.create_run(self.experiment_id, None, tags, name)

    def _log_run(self, stored: StoredRun, label: str) -> None:
        from mlflow.entities import Param, RunTag

        name = label or stored.name
        run = self._find_or_create(stored.name, name + " (simulated)" * _simulated(stored, name))
        run_id, state = run.info.run_id, digest(stored.scores["seconds"].tolist())
        if run.data.tags.get("mibench.state") == state:
            return
        settings = stored.config.names | dict(
            _flatten(stored.config.model_dump(mode="json", exclude=NOT_PARAMETERS))
        )
        new = [Param(k, str(v)[:6000]) for k, v in settings.items() if k not in run.data.params]
        tags = {"marks": "; ".join(stored.marks) or "none", "complete": str(stored.complete)}
        self.client.log_batch(run_id, params=new, tags=[RunTag(*tag) for tag in tags.items()])
        # MLflow shows the value of the highest step, which is thus the one with the most folds.
        step = len(stored.finished)
        self._log_metrics(run_id, [(name, value, step) for name, value in _summary(stored)])
        if "curves" not in run.data.tags:
            self._log_metrics(run_id, list(_curves(stored)), run.info.start_time)
            self.client.set_tag(run_id, "curves", f"mean of {step} folds")
        for file in ("config.yaml", "run.json", "scores.csv", "predictions.csv"):
            self.client.log_artifact(run_id, str(stored.folder / file))
        if len(stored.history):
            self.client.log_text(run_id, to_csv(stored.history), "history.csv")
        self.client.set_terminated(run_id)
        self.client.set_tag(run_id, "mibench.state", state)

    def _log_metrics(
        self, run_id: str, values: list[tuple[str, float, int]], timestamp: int | None = None
    ) -> None:
        from mlflow.entities import Metric

        timestamp = timestamp or int(time.time() * 1000)
        metrics = [
            Metric(_key(name), float(value), timestamp, int(step))
            for name, value, step in values
            if math.isfinite(value)
        ]
        self.client.log_batch(run_id, metrics=metrics)


def _simulated(stored: StoredRun, name: str) -> bool:
    return "simulated data" in stored.marks and "simulated" not in name


def _key(name: str) -> str:
    """A key that MLflow accepts; names that had to change stay distinct."""
    safe = re.sub(r"[^A-Za-z0-9_/ -]", "_", name)
    return name if safe == name else f"{safe[:200]}_{hashlib.sha256(name.encode()).hexdigest()[:4]}"


def _flatten(settings: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for name, value in settings.items():
        if isinstance(value, dict) and not prefix:
            yield from _flatten(value, f"{name}.")
        else:
            yield prefix + name, value


def _summary(stored: StoredRun) -> Iterator[tuple[str, float]]:
    subjects = by_subject(stored.scores)
    for metric in [*METRICS, "val_accuracy"]:
        yield metric, subjects[metric].mean()
        yield f"{metric}_sd", subjects[metric].std()
    for metric in ("accuracy", "f1", "kappa"):
        for subject, value in subjects[metric].items():
            yield f"subject_{metric}/{subject}", value
    yield "n_folds", len(stored.finished)


def _curves(stored: StoredRun) -> Iterator[tuple[str, float, int]]:
    """Each column's mean over the folds that reached an epoch."""
    if stored.history.empty:
        return
    curves = stored.history.drop(columns=["subject", "fold", "member", "selected"])
    for (stage, epoch), row in curves.groupby(["stage", "epoch"]).mean().iterrows():
        for name, value in row.items():
            yield f"{'curves' if stage == 'train' else stage}/{name}", value, epoch


def serve_ui(output_dir: Path, port: int) -> None:
    """Become MLflow's server for `output_dir`, on localhost only."""
    if not (database := output_dir / "mlflow.db").exists():
        raise MibenchError(f"{database} does not exist. Run a study first, or name its output_dir.")
    _set_environment()
    os.environ["MLFLOW_SERVER_ENABLE_JOB_EXECUTION"] = "false"
    address = f"http://127.0.0.1:{port}/#/experiments?workflowType=machine_learning"
    log.info("MLflow's UI is starting at %s (Ctrl-C stops it).", address)
    options = ["--backend-store-uri", _sqlite_uri(database), "--no-serve-artifacts"]
    options += ["--default-artifact-root", (output_dir / "mlartifacts").as_uri()]
    options += ["--host", "127.0.0.1", "--port", str(port), "--workers", "1"]
    options += ["--uvicorn-opts", "--log-level warning"]
    os.execv(sys.executable, [sys.executable, "-m", "mlflow", "server", *options])
