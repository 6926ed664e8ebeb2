"""Where MLflow keeps its data: opening the store, looking into it, and mending its paths."""

import logging
import os
import re
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING
from urllib.parse import urlparse
from urllib.request import url2pathname

from mibench.errors import MibenchError
from mibench.secrets import redact_config, redact_message
from mibench.settings import Tracking
from mibench.storage import atomic, digest
from mibench.tracking.entries import KEY, Logged

if TYPE_CHECKING:
    from mlflow import MlflowClient
    from sqlalchemy import Connection

_FIND_RUN = """
    SELECT runs.run_uuid, runs.name, status, runs.lifecycle_stage, artifact_uri
    FROM tags JOIN runs USING (run_uuid) JOIN experiments USING (experiment_id)
    WHERE tags.key = ? AND tags.value = ?
        AND experiments.name = ? AND experiments.lifecycle_stage = 'active'
    ORDER BY runs.lifecycle_stage, start_time DESC
"""


class Store:
    """One experiment: at `tracking.uri`, else MLFLOW_TRACKING_URI, else in `output_dir`."""

    def __init__(self, settings: Tracking, output_dir: Path) -> None:
        self.experiment, self.output_dir = settings.experiment, output_dir
        self.database, self.artifacts = output_dir / "mlflow.db", output_dir / "mlartifacts"
        own_uri = _sqlite_uri(self.database)
        self.uri = settings.uri or os.environ.get("MLFLOW_TRACKING_URI") or own_uri
        self.is_own = self.uri == own_uri
        self.is_server = bool(re.match("https?:|databricks", self.uri))

    def find(self, key: str) -> Logged | None:
        """The MLflow run of the folder named `key`; an active one rather than a deleted one."""
        return self._read(key) if self.is_own else self._ask(key)

    def explain(self, error: Exception) -> str:
        """The error's first line, with no credentials."""
        message = redact_message(str(error).strip() or type(error).__name__, self.uri)
        return message.partition("\n")[0].rstrip(".")

    def _read(self, key: str) -> Logged | None:
        """Without MLflow, whose import would take longer than all else in a finished command."""
        if not self.database.exists():
            return None
        with closing(sqlite3.connect(self.database, timeout=20)) as database:
            row = database.execute(_FIND_RUN, (KEY, digest(key), self.experiment)).fetchone()
            if row is None:
                return None
            run_id, name, status, stage, artifact_uri = row
            tags = dict(database.execute("SELECT key, value FROM tags WHERE run_uuid=?", [run_id]))
        folder = _folder(artifact_uri)
        in_place = not folder or (folder.is_dir() and not self._was_left_behind(folder.parents[1]))
        return Logged(run_id, name, status, tags, stage == "deleted", in_place)

    def _ask(self, key: str) -> Logged | None:
        experiments = [self.experiment_id]
        from mlflow.entities import ViewType

        # The query holds a digest, so that no name of the user's can alter it.
        runs = self.client.search_runs(experiments, f"tags.`{KEY}` = '{digest(key)}'", ViewType.ALL)
        if not runs:
            return None
        run = min(runs, key=lambda run: run.info.lifecycle_stage == "deleted")
        info, deleted = run.info, run.info.lifecycle_stage == "deleted"
        return Logged(info.run_id, info.run_name, info.status, run.data.tags, deleted)

    @cached_property
    def client(self) -> "MlflowClient":
        _set_environment()
        for pattern in ("runs/*/config.yaml", "mlartifacts/*/artifacts/config.yaml"):
            for file in self.output_dir.glob(pattern):
                redact_config(file)
        from mlflow import MlflowClient
        from mlflow.tracking._tracking_service import utils

        # MLflow remembers each run's folder by its id alone, which a copied output_dir shares.
        getattr(utils, "_artifact_repos_cache", {}).clear()
        if self.is_own:
            with _no_open_connections():
                if not self.database.exists():
                    # A migration that is killed half-way would leave the store unusable.
                    with atomic(self.database) as draft, _unsynchronised():
                        MlflowClient(_sqlite_uri(draft)).search_experiments()
                self._follow_output_dir()
                return MlflowClient(self.uri)
        if re.match("sqlite|postgresql|mysql|mssql", self.uri):
            self._follow_output_dir()
        return MlflowClient(self.uri)

    @cached_property
    def experiment_id(self) -> str:
        if (experiment := self.client.get_experiment_by_name(self.experiment)) is None:
            location = None if self.is_server else self.artifacts.as_uri()
            kind = {"mlflow.experimentKind": "custom_model_development"}
            return self.client.create_experiment(self.experiment, location, kind)
        if experiment.lifecycle_stage == "deleted":
            raise MibenchError(
                f"experiment {self.experiment} is deleted; restore it or set tracking.experiment"
            )
        return experiment.experiment_id

    def _follow_output_dir(self) -> None:
        """MLflow stores absolute paths, and its API cannot change them after a move or copy."""
        from sqlalchemy import NullPool, create_engine, inspect, text

        with create_engine(self.uri, poolclass=NullPool).begin() as database:
            if not inspect(database).has_table("experiments"):
                return
            query = text("SELECT experiment_id, artifact_location FROM experiments")
            for experiment_id, location in database.execute(query).all():
                folder = _folder(location)
                if folder and self._was_left_behind(folder):
                    self._relocate(database, experiment_id, location)

    def _was_left_behind(self, artifacts: Path) -> bool:
        if artifacts.name != self.artifacts.name or artifacts.resolve() == self.artifacts.resolve():
            return False
        # A database elsewhere may serve several output_dirs, so a folder that exists is in use.
        return self.is_own or not artifacts.exists()

    def _relocate(self, database: "Connection", experiment_id: int, old: str) -> None:
        from sqlalchemy import text

        new = self.artifacts.as_uri()
        values = {"id": experiment_id, "old": old, "new": new}
        query = text("SELECT run_uuid FROM runs WHERE experiment_id = :id")
        run_ids = database.scalars(query, values).all()
        if not (self.is_own or any((self.artifacts / run_id).is_dir() for run_id in run_ids)):
            return
        for change in (
            "UPDATE experiments SET artifact_location = :new",
            "UPDATE runs SET artifact_uri = REPLACE(artifact_uri, :old, :new)",
        ):
            database.execute(text(f"{change} WHERE experiment_id = :id"), values)


def _set_environment() -> None:
    os.environ["MLFLOW_DISABLE_TELEMETRY"] = "true"
    os.environ["MLFLOW_DISABLE_AGENT_HINT"] = "true"
    os.environ.setdefault("MLFLOW_LOGGING_LEVEL", "CRITICAL")  # its messages may quote passwords
    logging.getLogger("mlflow.store.db.utils").disabled = True
    os.environ.setdefault("MLFLOW_SUPPRESS_PRINTING_URL_TO_STDOUT", "true")
    os.environ.setdefault("MLFLOW_HTTP_REQUEST_MAX_RETRIES", "1")


@contextmanager
def _no_open_connections() -> Iterator[None]:
    """A client made within holds no file open, which Windows could neither rename nor delete."""
    variable = "MLFLOW_SQLALCHEMYSTORE_POOLCLASS"
    previous = os.environ.get(variable)
    os.environ[variable] = "NullPool"
    try:
        yield
    finally:
        del os.environ[variable]
        if previous is not None:
            os.environ[variable] = previous


@contextmanager
def _unsynchronised() -> Iterator[None]:
    """A draft is flushed once it is whole, so its hundreds of commits need not wait for a disk."""
    from sqlalchemy import Engine, event

    def hurry(connection: object, _: object) -> None:
        if isinstance(connection, sqlite3.Connection):
            connection.execute("PRAGMA synchronous = OFF")

    event.listen(Engine, "connect", hurry)
    try:
        yield
    finally:
        event.remove(Engine, "connect", hurry)


def _sqlite_uri(file: Path) -> str:
    return "sqlite:///" + file.as_posix().replace("%", "%25").replace("?", "%3F")


def _folder(uri: str | None) -> Path | None:
    parts = urlparse(uri or "")
    return Path(url2pathname(parts.path)) if parts.scheme == "file" else None
