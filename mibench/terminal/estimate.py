"""What a command will take."""

import logging
from typing import TYPE_CHECKING

from rich.filesize import decimal

from mibench.data.workers import available_bytes
from mibench.terminal import say, show_work

if TYPE_CHECKING:
    from mibench.runs.estimate import DryRun, Estimate
    from mibench.settings import Config
    from mibench.sweep import Sweep

LONG_SECONDS = 300  # a run that may take so long is estimated unasked
_UNITS = {"days": 3 * 86400, "h": 2 * 3600, "min": 120, "s": 0}  # from when each is used
_SECONDS = {"days": 86400, "h": 3600, "min": 60, "s": 1}

log = logging.getLogger(__name__)


def show_dry_run(planned: "DryRun") -> None:
    from mibench.runs.estimate import estimate

    show_work(planned.cells, planned.runs)
    found = estimate(planned.runs, planned.config, planned.previews)
    if planned.trusts_stored_folds:
        found.assumptions.append("The data have not changed since the finished folds were trained.")
    if found.disk:
        _show(found, planned.config)


def show_if_long(sweep: "Sweep") -> None:
    if not sweep.pending:
        return
    from mibench.runs.estimate import estimate_if_cheap

    try:
        found = estimate_if_cheap(sweep.runs, sweep.config)
    except Exception:  # a fault of the model's is told by the fold that meets it
        log.debug("No estimate", exc_info=True)
        return
    if found and found.seconds[1] >= LONG_SECONDS:
        _show(found, sweep.config)


def _show(found: "Estimate", config: "Config") -> None:
    time, is_local = f"Time:   {span(*found.seconds)}", config.launcher.name == "local"
    if found.n_workers > 1:
        time += f" on {found.n_workers} workers ({span(*found.core_seconds)} on one core)"
    parts = ", ".join(f"{name} {_size(n_bytes)}" for name, n_bytes in found.disk.items())
    say(time)
    say(f"Memory: about {_size(found.memory)}{'' if is_local else ' for each array task'}")
    say(f"Disk:   about {_size(sum(found.disk.values()))} more ({parts})")
    if found.assumptions:
        say("About this estimate:", "dim")
    for assumption in found.assumptions:
        say(f"  {assumption}", "dim")
    if is_local and found.n_workers > 1 and found.memory > (free := available_bytes()):
        say(f"Warning: only {_size(free)} of memory is available. Lower n_jobs.", "yellow")


def span(least: float, most: float) -> str:
    """Such as "about 40 s" or "25 min to 3.1 h"."""
    first, last = _duration(least), _duration(most)
    return f"about {last}" if first == last else f"{first} to {last}"


def _duration(seconds: float) -> str:
    unit = next(unit for unit, start in _UNITS.items() if seconds >= start)
    return f"{_rounded(seconds / _SECONDS[unit]):,g} {unit}"


def _size(n_bytes: float) -> str:
    return decimal(int(_rounded(n_bytes))).replace(".0 ", " ")


def _rounded(value: float) -> float:
    """To two digits, which is more than an estimate knows."""
    return float(f"{value:.2g}")
