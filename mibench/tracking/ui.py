"""MLflow's UI for an output_dir: filling in the store, saving its views, and serving it."""

import json
import logging
import os
import socket
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from statistics import mode
from typing import TYPE_CHECKING, Any

from mibench.errors import MibenchError
from mibench.report.results import SIZE, splits_of
from mibench.report.sweep_files import write_sweep_files
from mibench.runs.store import SWEEP_FORMAT, StoredRun
from mibench.secrets import redact
from mibench.settings import Tracking
from mibench.storage import read_json
from mibench.tracking.content import (
    CALIBRATION_TRIALS,
    PARENT,
    PICKED,
    Logged,
    Status,
    StoredSweep,
    run_entry,
)
from mibench.tracking.store import OtherVersionError, Store, any_at_work
from mibench.tracking.tracker import Writer

if TYPE_CHECKING:
    from starlette.applications import Starlette

PAGES = {
    "latest": "The latest sweep's cells",
    "sweep": "That sweep's pick by validation, tables and figures",
    "all": "All runs",
}
FORWARD = """<!doctype html><title>mibench</title><script>
for (const [key, value] of Object.entries({storage})) {{
  localStorage.setItem(key, JSON.stringify(value));
}}
location.replace({path});
</script>"""
# Unless told that it has done so, MLflow opens its chat panel over the columns of scores. And
# a link that names no workflow, as a run's, opens the GenAI pages unless another one is stored.
_BROWSER_SETTINGS = {
    "mlflow.assistant.fab.autoOpenedOnFirstLoad_v1": True,
    "mlflow.workflowType_v1": "machine_learning",
}

log = logging.getLogger(__name__)


def serve_ui(output_dir: Path, port: int) -> None:
    """Bring MLflow up to date with `output_dir`, and serve its UI on localhost until Ctrl-C."""
    store = Store(Tracking(), output_dir)
    if not store.is_own:
        log.info("Using %s, from MLFLOW_TRACKING_URI.", redact(store.uri))
    with suppress(KeyboardInterrupt):
        if store.is_server:
            _show(redact(store.uri).replace("***@", "").rstrip("/"), update_store(output_dir))
            return
        with _listen(port) as listener:
            pages = update_store(output_dir)
            app = _app(store)
            _show(f"http://127.0.0.1:{listener.getsockname()[1]}", {p: f"/{p}" for p in pages})
            log.info("Ctrl-C stops the UI.")
            _serve(app, listener)


def update_store(output_dir: Path) -> dict[str, str]:
    """Mend and fill in the store. Returns the path in MLflow's UI of those `PAGES` that exist."""
    runs, sweeps = read_output(output_dir)
    default = Store(Tracking(), output_dir)
    if not default.is_own:
        # Others may read that store, and these runs were meant to stay out of MLflow.
        runs = [stored for stored in runs if stored.config.tracking.enabled]
        sweeps = [sweep for sweep in sweeps if set(sweep.members) <= set(runs)]
    if not (runs or default.database.exists()):
        raise MibenchError(f"{output_dir} holds no run. Run a study first, or name its output_dir.")
    experiments = [*map(experiment_of, sweeps), *(run.config.tracking.experiment for run in runs)]
    pages: dict[str, str] = {}
    for name in dict.fromkeys(experiments or [default.experiment]):
        store = Store(Tracking(experiment=name), output_dir)
        own_runs = [stored for stored in runs if stored.config.tracking.experiment == name]
        own_sweeps = [sweep for sweep in sweeps if experiment_of(sweep) == name]
        try:
            with store.writing():
                experiment = store.experiment_id
            latest = restore(store, own_runs, own_sweeps)
            with store.writing():
                if latest and (logged := store.find(latest.folder.name)):
                    pages.setdefault("latest", sweep_view(store, latest))
                    pages.setdefault("sweep", f"/#/experiments/{experiment}/runs/{logged.run_id}")
                pages.setdefault("all", runs_view(store, latest))
        except OtherVersionError as error:  # MLflow's server would migrate it
            raise MibenchError(f"{error}.") from None
        except MibenchError as error:
            log.warning("MLflow was not updated: %s.", error)
        except Exception as error:
            remedy = "Correct or unset MLFLOW_TRACKING_URI."
            if store.is_own:
                remedy = (
                    f"Repair {store.database}, or move it away to have it rebuilt from the runs."
                )
            # From None: the cause may quote a password.
            raise MibenchError(f"MLflow failed: {store.explain(error)}. {remedy}") from None
    return pages or {"all": "/"}


def _listen(port: int) -> socket.socket:
    try:
        return socket.create_server(("127.0.0.1", port))
    except (OSError, OverflowError) as error:
        raise MibenchError(f"Port {port} is not free. Give another with --port.") from error


def _app(store: Store) -> "Starlette":
    """MLflow's server, with a short address for each page that looks at the files anew."""
    os.environ["MLFLOW_SERVER_ENABLE_JOB_EXECUTION"] = "false"
    # As `mlflow server` tells its workers. They must be set first, or it omits its guards.
    os.environ["_MLFLOW_SERVER_FILE_STORE"] = store.uri
    os.environ["_MLFLOW_SERVER_ARTIFACT_ROOT"] = store.artifacts.as_uri()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        from mlflow.server.fastapi_app import app
    from starlette.requests import Request
    from starlette.responses import HTMLResponse, PlainTextResponse, Response
    from starlette.routing import Route

    def forward(request: Request) -> Response:
        try:
            pages = update_store(store.output_dir)
        except MibenchError as error:
            return PlainTextResponse(str(error), status_code=500)
        return HTMLResponse(_forward_to(pages.get(request.url.path.strip("/"), pages["all"])))

    app.router.routes[:0] = [Route(f"/{page}", forward) for page in PAGES]
    return app


def _forward_to(path: str) -> str:
    """A page that prepares the browser and opens `path`."""
    storage: dict[str, object] = dict(_BROWSER_SETTINGS)
    if isinstance(path, View):
        # After a reload or Back, MLflow forgets a saved view, but not the browser's own.
        key = f'MLflowLocalStorage-1.1-ExperimentPage-["{path.experiment}"]-ReactComponentState'
        storage[key], path = path.state, path.partition("&viewStateShareKey")[0]
    values = {"storage": storage, "path": path}
    return FORWARD.format(**{k: json.dumps(v).replace("<", r"\u003c") for k, v in values.items()})


def _serve(app: "Starlette", listener: socket.socket) -> None:
    """In this process: no command line shows the store's password, and no child outlives it."""
    import uvicorn

    config = uvicorn.Config(app, log_level="critical", timeout_graceful_shutdown=2)
    uvicorn.Server(config).run([listener])


def _show(origin: str, paths: dict[str, str]) -> None:
    for page, path in paths.items():
        log.info("%s: %s%s", PAGES[page], origin, path)


def read_output(output_dir: Path) -> tuple[list[StoredRun], list[StoredSweep]]:
    """The runs, and the sweeps with the latest first."""
    runs, sweeps = {}, []
    for file in sorted(output_dir.glob("runs/*/run.json")):
        with _skipping(file.parent):
            stored = StoredRun(file.parent)
            run_entry(stored, "", "FINISHED")  # reads its files, and so finds damage
            runs[stored.name] = stored
    for file in sorted(output_dir.glob("sweeps/*/sweep.json"), key=lambda f: f.stat().st_mtime):
        with _skipping(file.parent):
            names = dict.fromkeys(cell["run"] for cell in read_json(file, SWEEP_FORMAT)["cells"])
            if members := [runs[name] for name in names if name in runs]:
                sweeps.append(StoredSweep(file.parent, members))
    return list(runs.values()), sorted(sweeps, key=lambda sweep: sweep.started)[::-1]


def experiment_of(sweep: StoredSweep) -> str:
    return mode(stored.config.tracking.experiment for stored in sweep.members)


def restore(store: Store, runs: list[StoredRun], sweeps: list[StoredSweep]) -> StoredSweep | None:
    """Add what `store` lacks, and return the latest sweep that it shows.

    What commands or the user named, nested or deleted stays so.
    """
    writer = Writer(store)
    members = [stored for sweep in sweeps for stored in sweep.members]
    errors = {cell["run"]: cell["error"] for sweep in reversed(sweeps) for cell in sweep.cells}
    for stored in dict.fromkeys([*runs, *members]):
        with _skipping(stored.folder), store.writing():
            # Read anew, since a command at work may have logged more folds meanwhile.
            _restore_run(writer, StoredRun(stored.folder), errors.get(stored.name) or "")
    for sweep in sweeps:
        with _skipping(sweep.folder), store.writing():
            _restore_sweep(writer, sweep)
    for sweep in sweeps:
        if (logged := store.find(sweep.folder.name)) and not logged.deleted:
            return sweep
    return None


def _restore_run(writer: Writer, stored: StoredRun, error: str) -> None:
    logged = writer.store.find(stored.name)
    error = "" if stored.complete else error
    if logged and logged.deleted:
        return
    if not (logged or stored.finished or error):
        return
    status = _status(writer.store, logged, bool(error), stored.complete)
    error = error if status == "FAILED" and not logged else ""
    writer.run(stored, run_entry(stored, "", status, error))


def _restore_sweep(writer: Writer, sweep: StoredSweep) -> None:
    logged = writer.store.find(sweep.folder.name)
    tags = {sweep.tag: "true"}
    if not (logged and logged.deleted):
        failed = any(cell["error"] for cell in sweep.cells)
        complete = not failed and all(stored.complete for stored in sweep.members)
        status = _status(writer.store, logged, failed, complete)
        if status in ("FINISHED", "FAILED"):
            write_sweep_files(sweep.folder, sweep.members)
        tags[PARENT] = writer.sweep(sweep, status)
    for stored in sweep.members:
        if member := writer.store.find(stored.name):
            writer.tag(member, tags | member.tags)


def _status(store: Store, logged: Logged | None, failed: bool, complete: bool) -> Status:
    if logged is None:
        return "FAILED" if failed else "FINISHED"
    if logged.status == "RUNNING" and any_at_work(store.output_dir):
        return "RUNNING"
    if logged.status in ("RUNNING", "KILLED"):
        return "FINISHED" if complete else "KILLED"
    return logged.status


@contextmanager
def _skipping(folder: Path) -> Iterator[None]:
    """One damaged folder must not hide the others."""
    try:
        yield
    except (MibenchError, FileNotFoundError) as error:
        log.warning("%s is not up to date in MLflow. %s", folder.name, error)


class View(str):
    """The path in MLflow's UI of a saved view of an experiment's runs."""

    experiment: str
    state: dict[str, Any]


def sweep_view(store: Store, sweep: StoredSweep) -> View:
    """Save a view of the cells that have scores. Only those on the same folds are ranked."""
    # Compare draws a missing score above the best, so the sweep's own row must stay out too.
    search = f"tags.`{sweep.tag}` = 'true' and metrics.n_folds > 0"
    scored = [stored for stored in sweep.members if stored.finished]
    if SIZE in sweep.varied:
        order = CALIBRATION_TRIALS
    elif len({(splits_of(stored), *stored.finished) for stored in scored}) > 1:
        order = "n_folds"
    else:
        order = "val_accuracy"
    return _save_view(store, "Latest sweep", sweep, search, f"metrics.`{order}`")


def runs_view(store: Store, latest: StoredSweep | None = None) -> View:
    """Save a view of every run, with the newest first, and without the sweeps' own rows."""
    # Sorted by `start_time`, for which this is another name, the UI folds sweeps' cells away.
    return _save_view(store, "All runs", latest, "metrics.n_folds >= 0", "attributes.`Created`")


def _save_view(store: Store, name: str, sweep: StoredSweep | None, search: str, order: str) -> View:
    """All views have the columns of the latest `sweep`, since a browser remembers only one set."""
    settings = [key for key in sweep.varied if key != "name"] if sweep else []
    pixels = {"attributes.`Run Name`": 270, "runDateAndNestInfo": 140}
    pixels |= {f"params.`{key}`": max(100, 25 + 7 * len(key)) for key in settings}
    pixels |= {"metrics.`n_folds`": 90, "metrics.`accuracy`": 90, "metrics.`val_accuracy`": 125}
    pixels |= {"metrics.`accuracy_sd`": 105, "tags.`marks`": 260}
    pixels |= {f"metrics.`{PICKED}/accuracy`": 235, "attributes.`Dataset`": 190, "duration": 80}
    state = {
        "searchFilter": search,
        "orderByKey": order,
        "orderByAsc": False,
        "selectedColumns": list(pixels),
        "columnOrder": list(pixels),
        "columnWidths": pixels,
        "runsHiddenMode": "SHOW_ALL",
    }
    view = {"name": name, "createdAt": int(1000 * time.time()), "state": json.dumps(state)}
    experiment, key = store.experiment_id, name.lower().replace(" ", "-")
    tag = f"mlflow.sharedViewState.{key}"
    store.client.set_experiment_tag(experiment, tag, json.dumps(view))
    query = f"workflowType=machine_learning&viewStateShareKey={key}"
    path = View(f"/#/experiments/{experiment}/runs?{query}")
    path.experiment, path.state = experiment, state
    return path
