"""From a command's overrides to its finished sweep."""

import logging
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from mibench.config.loader import Loader, open_loader
from mibench.config.sweeping import ComposedCell, check_cells, launch
from mibench.errors import MibenchError
from mibench.secrets import redact
from mibench.settings import Config

if TYPE_CHECKING:
    from mibench.sweep import Cell, Sweep

log = logging.getLogger(__name__)


def run_jobs(
    overrides: Sequence[str],
    multirun: bool,
    config_dir: Path | None,
    execute: Callable[["Sweep"], None],
) -> "tuple[Sweep, list[Cell]]":
    """`execute` each batch of cells as a sweep. Returns the last sweep, and the cells of all.

    After several batches, one more sweep gathers their finished cells, so that they share a table.
    """
    sweeps: list[Sweep] = []
    cells: list[Cell] = []
    finished: list[tuple[Config, dict[str, str]]] = []  # a cell's own config loses its password

    def run_batch(composed: list[ComposedCell]) -> list[float | MibenchError]:
        checked = check_cells(loader, composed, len(cells), _swept_keys(loader, composed))
        batch = _cells(checked)
        try:
            sweeps.append(_sweep(batch))
        except MibenchError as error:
            if not sweeps:
                raise
            # Earlier batches ran, so the fault lies in these cells and the sweeper may go on.
            for cell in batch:
                cell.error = cell.error or str(error)
                log.warning("Cannot run %s: %s", cell.label, cell.error)
        else:
            execute(sweeps[-1])
        cells.extend(batch)
        finished.extend(each for each, cell in zip(checked, batch, strict=True) if not cell.error)
        return [_validation_accuracy(cell) for cell in batch]

    with open_loader(overrides, config_dir) as loader:
        launch(loader, multirun, run_batch)
    if not sweeps:
        raise MibenchError("The sweeper asked for no cell. Check its settings with --cfg hydra.")
    if len(sweeps) > 1 and finished:
        sweeps.append(_sweep(_cells(finished)))
        execute(sweeps[-1])
    return sweeps[-1], cells


# mibench.sweep is slow to import, so these two wait until the configs are checked.
def _cells(composed: list[tuple[Config, dict[str, str]]]) -> "list[Cell]":
    from mibench.sweep import Cell

    return [Cell(config, varied) for config, varied in composed]


def _sweep(cells: "list[Cell]") -> "Sweep":
    from mibench._recipes import store_recipes, todays_recipes
    from mibench.sweep import Sweep

    sweep = Sweep(cells)
    store_recipes((run.folder for run in sweep.runs), todays_recipes())
    return sweep


def _swept_keys(loader: Loader, composed: list[ComposedCell]) -> set[str]:
    """The keys that the sweeper set. They label a cell even if it is alone in its batch."""
    fixed = {each.key_or_group for each in loader.task_overrides if not each.is_sweep_override()}
    return {override.key_or_group for cell in composed for override in cell.given} - fixed


def _validation_accuracy(cell: "Cell") -> float | MibenchError:
    """All that a sweeper learns of a cell, so that it cannot choose on test data."""
    from mibench.runs.store import by_subject

    if cell.error:
        return MibenchError(redact(cell.error))
    if cell.config.fit_all == "only":
        return MibenchError(
            "The sweeper chooses by the folds' validation accuracy, so it needs folds. Set "
            "fit_all=true."
        )
    accuracies = by_subject(cell.scores)["val_accuracy"]
    if accuracies.isna().any():
        return MibenchError(
            "The sweeper chooses by validation accuracy, and this cell has folds without "
            "validation trials. Set validation=always."
        )
    return float(accuracies.mean())
