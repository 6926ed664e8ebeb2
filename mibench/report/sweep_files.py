"""The tables and figures in a sweep's own folder."""

from collections.abc import Sequence
from pathlib import Path

from mibench import __version__
from mibench.report.calibration import numbered
from mibench.report.forms import file_name
from mibench.report.results import spans_sizes
from mibench.report.sweeps import read_sweep, sweep_calibrations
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

    for kind in ("heat_map", "summary", "curve"):
        for file in folder.glob(f"*_{kind}.png"):
            file.unlink(missing_ok=True)
    blocks = read_sweep(folder, members)
    with paper_style():
        for name, calibration in numbered(sweep_calibrations(blocks)).items():
            scores.calibration_curves(calibration).save(folder / f"{name}_curve", ["png"])
        for block in blocks:
            for kind, draw in scores.sweep_figures(block).items():
                draw().save(folder / f"{block.name}_{file_name(kind)}", ["png"])
            if not ((block.is_grid and block.pick) or spans_sizes(block.results)):
                for name, _, peers in block.comparisons:
                    scores.summary(peers).save(folder / f"{name}_summary", ["png"])
