"""Filling a store in from whatever an output_dir holds."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from statistics import mode
from typing import Any

from mibench.errors import MibenchError
from mibench.report.sweep_files import write_sweep_files
from mibench.runs.store import SWEEP_FORMAT, StoredRun
from mibench.storage import read_json
from mibench.tracking import locks
from mibench.tracking.entries import PARENT, Logged, Status, StoredSweep, cell_label, run_entry
from mibench.tracking.store import Store
from mibench.tracking.writer import Writer

log = logging.getLogger(__name__)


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
    # The latest sweep that holds a run names it.
    cells = {cell["run"]: cell for sweep in reversed(sweeps) for cell in sweep.cells}
    for stored in dict.fromkeys([*runs, *members]):
        with _skipping(stored.folder), locks.writing(store.output_dir):
            cell = cells.get(stored.name, {"varied": {}, "error": None})
            # Read anew, since a command at work may have logged more folds meanwhile.
            _restore_run(writer, StoredRun(stored.folder), cell)
    for sweep in sweeps:
        with _skipping(sweep.folder), locks.writing(store.output_dir):
            _restore_sweep(writer, sweep)
    for sweep in sweeps:
        if (logged := store.find(sweep.folder.name)) and not logged.deleted:
            return sweep
    return None


def _restore_run(writer: Writer, stored: StoredRun, cell: dict[str, Any]) -> None:
    logged = writer.store.find(stored.name)
    error = "" if stored.complete else cell["error"] or ""
    if logged and logged.deleted:
        return
    if not (logged or stored.finished or error):
        return
    status = _status(writer.store, logged, bool(error), stored.complete)
    error = error if status == "FAILED" and not logged else ""
    entry = run_entry(stored, cell_label(cell["varied"]), status, error)
    writer.run(stored, replace(entry, renames=False))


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
    if logged.status == "RUNNING" and locks.any_at_work(store.output_dir):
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
