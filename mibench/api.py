"""Studies and decoders from Python."""

import inspect
import traceback
import warnings
from pathlib import Path

import pandas as pd

from mibench.arguments import config_name_override
from mibench.decoder import Decoder
from mibench.errors import MibenchError
from mibench.launch import run_jobs
from mibench.secrets import redact
from mibench.sweep import Cell, Sweep


def run(
    *overrides: str,
    multirun: bool = False,
    config_dir: str | Path | None = None,
    config_name: str | None = None,
) -> pd.DataFrame:
    """Run a study as the command `mibench OVERRIDES` does, and return its scores.

    Parameters
    ----------
    *overrides : str
        Hydra overrides, such as "model=eegnet" or "loss.beta1=0.1,1".
    multirun : bool
        Whether lists of values are swept over, as with `-m`.
    config_dir : path, optional
        A folder with your own YAML files and modules.
    config_name : str, optional
        A stored config to start from, as with `--config-name`.

    Returns
    -------
    pandas.DataFrame
        A row for each fold, with its scores as fractions, the swept keys, the run's `marks` and
        the fold's `folder`. With `fit_all=only`, a row for each decoder, with its `folder` alone.

    Raises
    ------
    MibenchError
        For bad input, or if a fold fails. The other folds are finished and stored first.
    """
    if config_name:
        overrides += (config_name_override(config_name),)
    _, cells = run_jobs(overrides, multirun, Path(config_dir) if config_dir else None, _execute)
    if failures := [f"{cell.label} {cell.error}".strip() for cell in cells if cell.error]:
        raise MibenchError(redact("\n".join(failures)))
    return pd.concat(map(_rows, cells), ignore_index=True)


def _execute(sweep: Sweep) -> None:
    for note in dict.fromkeys(note for planned in sweep.runs for note in planned.notes):
        warnings.warn(note, stacklevel=_callers_level())
    for _ in sweep.execute():
        pass


def _callers_level() -> int:
    """The `stacklevel` of whoever called `run`; a sweeper's frames may lie between."""
    codes = [frame.f_code for frame, _ in traceback.walk_stack(inspect.currentframe())]
    return codes.index(run.__code__) + 1


def _rows(cell: Cell) -> pd.DataFrame:
    assert cell.run and cell.stored
    if cell.config.fit_all == "only":
        return pd.DataFrame({"folder": list(map(str, cell.run.decoders))})
    folders = [str(cell.stored.fold_folder(*key)) for key in cell.run.requested]
    varied = {key: value for key, value in cell.varied.items() if key not in cell.scores}
    return cell.scores.assign(**varied, marks="; ".join(cell.marks), folder=folders)


def load_decoder(folder: str | Path) -> Decoder:
    """Open a saved decoder. Nothing in it is unpickled.

    Parameters
    ----------
    folder : path
        The decoder's own folder, or that of its fold.

    Returns
    -------
    Decoder
        The trained model with its preprocessing.
    """
    return Decoder.load(folder)
