"""Where MLflow keeps its data: opening, locking and searching the store, and mending its paths."""

import logging
import os
import re
import sqlite3
import sys
import uuid
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any
from urllib.parse import urlparse
from urllib.request import url2pathname

from filelock import FileLock, Timeout

from mibench._garbage import importing
from mibench.errors import MibenchError
from mibench.secrets import redact, redact_config, redact_message
from mibench.settings import Tracking
from mibench.storage import atomic, digest, read_json, write_json
from mibench.tracking.content import KEY, NAME_DIGEST, Logged

if TYPE_CHECKING:
    from mlflow import MlflowClient


class OtherVersionError(MibenchError):
    """The database's tables are those of another version of MLflow."""


class Store:
    """One experiment: at `tracking.uri`, else MLFLOW_TRACKING_URI, else in `output_dir`."""

    def __init__(self, settings: Tracking, output_dir: Path) -> None:
        self.experiment, self.output_dir = settings.experiment, output_dir
        self.database, self.artifacts = output_dir / "mlflow.db", output_dir / "mlartifacts"
        own_uri = _sqlite_uri(self.database)
        self.uri = settings.uri or os.environ.get("MLFLOW_TRACKING_URI") or own_uri
        self.is_own = self.uri == own_uri
        self.is_server = bool(re.match("https?:|databricks", self.uri))
        self._known: dict[str, Any] = {}  # what `ask` found

    def of_experiment(self, name: str) -> "Store":
        """Another experiment of this store, for use within this one's `writing`."""
        other = Store(Tracking(uri=self.uri, experiment=name), self.output_dir)
        other._known = self._known
        return other

    @contextmanager
    def writing(self) -> Iterator[None]:
        """Lock the store, and meanwhile let `find` answer from mibench's index of it.

        Importing MLflow would take longer than all else in a finished command. The index holds
        what MLflow last answered, and is void once anything else has changed the database.
        """
        file, before = self.output_dir / ".mlflow-index.json", {}
        with writing(self.output_dir):
            with suppress(MibenchError, OSError, KeyError, TypeError):
                if self.is_own and (index := read_json(file))["database"] == self._stamp():
                    before, self._known = index, dict(index["runs"])
            try:
                yield
                if self.is_own and self.database.exists():
                    index = {"database": self._stamp(), "runs": self._known}
                    if index != before:
                        write_json(file, index)
            finally:
                self._known = {}

    def _stamp(self) -> str:
        """Changes when the database is written, moved or replaced."""
        with self.database.open("rb") as handle:
            header = handle.read(100).hex()  # SQLite counts its changes there
        stats = map(Path.stat, sorted(self.output_dir.glob(f"{self.database.name}*")))
        return digest([self.uri, header, [f"{each.st_size} {each.st_mtime_ns}" for each in stats]])

    def find(self, key: str) -> Logged | None:
        """The MLflow run of the folder named `key`; an active one rather than a deleted one."""
        if (name := f"{self.experiment}/{digest(key)}") in self._known:
            return _as_logged(self._known[name])
        return self.ask(digest(key))

    def ask(self, tag: str) -> Logged | None:
        """What MLflow itself has under this value of `KEY`. Call it after each change, too."""
        if self.is_own and not self.database.exists():
            return None
        experiment, known = self.client.get_experiment_by_name(self.experiment), None
        from mlflow.entities import ViewType

        if experiment and experiment.lifecycle_stage != "deleted":
            # The query holds a digest, so that no name of the user's can alter it.
            query = f"tags.`{KEY}` = '{tag}'"
            if runs := self.client.search_runs([experiment.experiment_id], query, ViewType.ALL):
                run = min(runs, key=lambda run: run.info.lifecycle_stage == "deleted")
                known = {
                    "run_id": run.info.run_id,
                    "name": run.info.run_name,
                    "status": run.info.status,
                    "tags": run.data.tags,
                    "deleted": run.info.lifecycle_stage == "deleted",
                    "artifact_folder": str((self.is_own and _folder(run.info.artifact_uri)) or ""),
                }
        self._known[f"{self.experiment}/{tag}"] = known
        return _as_logged(known)

    def has_name(self, name: str) -> bool:
        """Whether a run that is not deleted was last logged under `name`."""
        query = f"tags.`{NAME_DIGEST}` = '{digest(name)}'"
        return bool(self.client.search_runs([self.experiment_id], query, max_results=1))

    def explain(self, error: Exception) -> str:
        """The error's first line, with no credentials."""
        message = redact_message(str(error).strip() or type(error).__name__, self.uri)
        return message.partition("\n")[0].rstrip(".")

    @cached_property
    def client(self) -> "MlflowClient":
        _set_environment()
        for pattern in ("runs/*/config.yaml", "mlartifacts/*/artifacts/config.yaml"):
            for file in self.output_dir.glob(pattern):
                redact_config(file)
        with importing():
            return self._open()

    def _open(self) -> "MlflowClient":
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
                self._relocate_artifacts()
                return MlflowClient(self.uri)
        if re.match("sqlite|postgresql|mysql|mssql", self.uri):
            self._check_version()
            self._relocate_artifacts()
        return MlflowClient(self.uri)

    def _check_version(self) -> None:
        """Refuse another MLflow version's database, before MLflow sees it.

        MLflow migrates a database that lacks one of its tables, which would lock out all the
        colleagues and servers with an older MLflow.
        """
        from alembic.migration import MigrationContext
        from alembic.script import ScriptDirectory
        from mlflow import __version__
        from mlflow.store import db_migrations
        from sqlalchemy import NullPool, create_engine, inspect

        with create_engine(self.uri, poolclass=NullPool).connect() as database:
            found = MigrationContext.configure(database).get_current_revision()
            if not (found or inspect(database).has_table("experiments")):
                return  # MLflow has not used it yet
        scripts = ScriptDirectory(db_migrations.__path__[0])
        if found == scripts.get_current_head():
            return
        if found and found not in {each.revision for each in scripts.walk_revisions()}:
            age, remedy = "a newer", "Upgrade your MLflow"
        else:
            age = "an older"
            remedy = (
                "Install the MLflow version that its other users have. Or, if they all upgrade, "
                "back it up and run `mlflow db upgrade` with its address"
            )
        raise OtherVersionError(
            f"{redact(self.uri)} was made by {age} MLflow than yours ({__version__}), and is left "
            f"as it is. {remedy}"
        )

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

    def _relocate_artifacts(self) -> None:
        """Point MLflow's absolute paths to this output_dir, after a move or a copy.

        MLflow's API cannot change them, so this is the one place that uses its tables.
        """
        from sqlalchemy import NullPool, create_engine, inspect, text

        with create_engine(self.uri, poolclass=NullPool).begin() as database:
            if not inspect(database).has_table("experiments"):
                return
            query = text("SELECT experiment_id, artifact_location FROM experiments")
            for experiment_id, old in database.execute(query).all():
                if not self._was_left_behind(_folder(old)):
                    continue
                values = {"id": experiment_id, "old": old, "new": self.artifacts.as_uri()}
                query = text("SELECT run_uuid FROM runs WHERE experiment_id = :id")
                run_ids = database.scalars(query, values).all()
                if self.is_own or any((self.artifacts / each).is_dir() for each in run_ids):
                    for change in (
                        "UPDATE experiments SET artifact_location = :new",
                        "UPDATE runs SET artifact_uri = REPLACE(artifact_uri, :old, :new)",
                    ):
                        database.execute(text(f"{change} WHERE experiment_id = :id"), values)

    def _was_left_behind(self, artifacts: Path | None) -> bool:
        if not artifacts or artifacts.name != self.artifacts.name:
            return False
        # A database elsewhere may serve several output_dirs, so a folder that exists is in use.
        is_here = artifacts.resolve() == self.artifacts.resolve()
        return not is_here and (self.is_own or not artifacts.exists())


def _as_logged(known: dict[str, Any] | None) -> Logged | None:
    """From the index's record. Artifacts can go while the database stays as it is."""
    if not known:
        return None
    fields = dict(known)
    folder = fields.pop("artifact_folder")  # empty unless it lies in this output_dir
    return Logged(**fields, has_artifacts=not folder or Path(folder).is_dir())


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
    server = rf"\\{parts.netloc}" if parts.netloc and sys.platform == "win32" else ""
    return Path(url2pathname(server + parts.path)) if parts.scheme == "file" else None


@contextmanager
def writing(output_dir: Path) -> Iterator[None]:
    """MLflow's migrations and its look-up-then-create are not safe between processes."""
    with FileLock(output_dir / ".mlflow.lock"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield


@contextmanager
def at_work(output_dir: Path) -> Iterator[None]:
    """A sign of life that the system takes back even when the command is killed outright."""
    file = output_dir / f".running-{uuid.uuid4().hex[:8]}.lock"
    try:
        with FileLock(file):
            yield
    finally:
        with suppress(OSError):  # Windows refuses while another command looks at it
            file.unlink()


def any_at_work(output_dir: Path) -> bool:
    for file in output_dir.glob(".running-*.lock"):
        try:
            with FileLock(file, timeout=0):
                pass
        except Timeout:
            return True
        with suppress(OSError):
            file.unlink()
    return False
