"""What a run shows in the terminal. Off a terminal, the same as plain lines."""

from typing import TYPE_CHECKING

from mibench.terminal.output import (
    LogHandler,
    console,
    describe_trials,
    say,
    show_notes,
    show_plan,
    show_table,
)

if TYPE_CHECKING:
    from mibench.sweep import Sweep

__all__ = [
    "LogHandler",
    "console",
    "describe_trials",
    "run_sweep",
    "say",
    "show_notes",
    "show_table",
]


def run_sweep(sweep: "Sweep") -> None:
    """Show the plan, train with progress, and show the results."""
    from mibench.terminal.estimate import show_if_long
    from mibench.terminal.progress import show_progress
    from mibench.terminal.results import show_results

    show_plan(sweep)
    show_if_long(sweep)
    show_progress(sweep)
    show_results(sweep)
