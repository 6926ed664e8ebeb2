"""Studies and decoders from Python."""

import warnings
from pathlib import Path

import pandas as pd

from mibench.config import load_configs
from mibench.decoder import Decoder
from mibench.errors import MibenchError
from mibench.sweep import Cell, Sweep


def run(
    *overrides: str, multirun: bool = False, config_dir: str | Path | None = None
) -> pd.DataFrame:
    """Do what `mibench OVERRIDES` does, and return the scores: a row for each fold.

    Further columns hold the swept keys, the run's `marks` and the fold's `folder`. If a job
    fails, the others are finished and stored before `MibenchError` is raised.
    """
    jobs = load_configs(overrides, multirun, Path(config_dir) if config_dir else None)
    sweep = Sweep([Cell(config, varied) for config, varied in jobs])
    for note in dict.fromkeys(note for planned in sweep.runs for note in planned.notes):
        warnings.warn(note, stacklevel=2)
    for _ in sweep.execute():
        pass
    if failures := [f"{cell.label} {cell.error}".strip() for cell in sweep.cells if cell.error]:
        raise MibenchError("\n".join(failures))
    return pd.concat(map(_rows, sweep.cells), ignore_index=True)


def _rows(cell: Cell) -> pd.DataFrame:
    assert cell.run and cell.stored
    folders = [str(cell.stored.fold_folder(*key)) for key in cell.run.requested]
    varied = {key: value for key, value in cell.varied.items() if key not in cell.scores}
    return cell.scores.assign(**varied, marks="; ".join(cell.marks), folder=folders)


def load_decoder(folder: str | Path) -> Decoder:
    """Open a saved decoder from its own folder or its fold's."""
    return Decoder.load(folder)
