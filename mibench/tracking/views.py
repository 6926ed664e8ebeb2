"""Saved views of MLflow's table of runs. Each function returns the path that opens its view."""

import json
import time

from mibench.report.results import SIZE
from mibench.tracking.content import CALIBRATION_TRIALS, PICKED
from mibench.tracking.entries import StoredSweep
from mibench.tracking.store import Store


def sweep_view(store: Store, sweep: StoredSweep) -> str:
    """The sweep's cells, with the best on validation first, unless they differ in size."""
    settings = [key for key in sweep.varied if key != "name"]
    search = f"tags.`{sweep.tag}` = 'true'"
    order = CALIBRATION_TRIALS if SIZE in sweep.varied else "val_accuracy"
    return _save(store, "Latest sweep", settings, search, f"metrics.`{order}`")


def runs_view(store: Store) -> str:
    """Every run, with the newest first."""
    # Sorted by `start_time`, for which this is another name, the UI folds sweeps' cells away.
    return _save(store, "All runs", ["model"], "", "attributes.`Created`")


def _save(store: Store, name: str, settings: list[str], search: str, order: str) -> str:
    pixels = {"attributes.`Run Name`": 270, "runDateAndNestInfo": 140}
    pixels |= {f"params.`{key}`": max(100, 25 + 7 * len(key)) for key in settings}
    pixels |= {"metrics.`accuracy`": 90, "metrics.`accuracy_sd`": 105}
    pixels |= {"metrics.`val_accuracy`": 125}
    if SIZE not in settings:
        pixels |= {f"metrics.`{PICKED}/accuracy`": 235}
    pixels |= {"tags.`marks`": 260}
    pixels |= {"attributes.`Dataset`": 190, "duration": 80}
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
    return f"/#/experiments/{experiment}/runs?workflowType=machine_learning&viewStateShareKey={key}"
