"""MLflow's UI for an output_dir."""

import json
import logging
import os
import socket
import warnings
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

from mibench.errors import MibenchError
from mibench.secrets import redact
from mibench.settings import Tracking
from mibench.tracking import locks, views
from mibench.tracking.restore import experiment_of, read_output, restore
from mibench.tracking.store import Store

if TYPE_CHECKING:
    from starlette.applications import Starlette

PAGES = {"latest": "The latest sweep", "all": "All runs"}
# Unless told that it has done so, MLflow opens its chat panel over the columns of scores. And
# a link that names no workflow, as a run's, opens the GenAI pages unless another one is stored.
FORWARD = """<!doctype html><title>mibench</title><script>
localStorage.setItem("mlflow.assistant.fab.autoOpenedOnFirstLoad_v1", "true");
localStorage.setItem("mlflow.workflowType_v1", JSON.stringify("machine_learning"));
location.replace({path});
</script>"""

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
            with locks.writing(output_dir):
                all_runs = views.runs_view(store)
            if latest := restore(store, own_runs, own_sweeps):
                pages.setdefault("latest", views.sweep_view(store, latest))
            pages.setdefault("all", all_runs)
        except MibenchError as error:
            log.warning("MLflow was not updated: %s.", error)
        except Exception as error:
            remedy = "Mend or unset MLFLOW_TRACKING_URI."
            if store.is_own:
                remedy = f"Mend {store.database}, or move it away to have it rebuilt from the runs."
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
        path = pages.get(request.url.path.strip("/"), pages["all"])
        return HTMLResponse(FORWARD.format(path=json.dumps(path)))

    app.router.routes[:0] = [Route(f"/{page}", forward) for page in PAGES]
    return app


def _serve(app: "Starlette", listener: socket.socket) -> None:
    """In this process: no command line shows the store's password, and no child outlives it."""
    import uvicorn

    config = uvicorn.Config(app, log_level="critical", timeout_graceful_shutdown=2)
    uvicorn.Server(config).run([listener])


def _show(origin: str, paths: dict[str, str]) -> None:
    for page, path in paths.items():
        log.info("%s: %s%s", PAGES[page], origin, path)
