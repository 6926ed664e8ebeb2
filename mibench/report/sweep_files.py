"""The tables and figures in a sweep's own folder."""

from collections.abc import Sequence
from pathlib import Path

from mibench import __version__
from mibench.report.sweeps import read_sweep
from mibench.report.tables import write_sweep_tables
from mibench.runs.store import SWEEP_FORMAT, StoredRun
from mibench.storage import digest, read_json, write_text


def write_sweep_files(folder: Path, members: Sequence[StoredRun]) -> None:
    """Write them, unless the sweep, its runs and the files are as they were the last time."""
    record = folder / ".written"
    if record.exists() and record.read_text("utf-8") == _state(folder, members):
        return
    write_sweep_tables(folder, members)
    _draw(folder, members)
    write_text(record, _state(folder, members))


def _state(folder: Path, members: Sequence[StoredRun]) -> str:
    sweep = read_json(folder / "sweep.json", SWEEP_FORMAT) | {"started": None}
    runs = {stored.name: stored.state for stored in members}
    return digest([__version__, sweep, runs, sorted(file.name for file in folder.glob("[!.]*"))])


def _draw(folder: Path, members: Sequence[StoredRun]) -> None:
    from mibench.report.figures import scores
    from mibench.report.figures.style import paper_style

    for file in [*folder.glob("*_heat_map.png"), *folder.glob("*_summary.png")]:
        file.unlink(missing_ok=True)
    with paper_style():
        for block in read_sweep(folder, members):
            if block.is_grid and block.pick and len(block.keys) in (2, 3):
                scores.heat_map(block).save(folder / f"{block.name}_heat_map", ["png"])
            elif block.is_grid and block.pick:
                plot = scores.summary([*block.results, block.pick])
                plot.save(folder / f"{block.name}_summary", ["png"])
            else:
                for name, _, peers in block.comparisons:
                    scores.summary(peers).save(folder / f"{name}_summary", ["png"])
