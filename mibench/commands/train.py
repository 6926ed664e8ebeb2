"""`mibench [OVERRIDES]` and `mibench audit`: run a configuration or a sweep, or only show it."""

import logging
import sys
from argparse import ArgumentParser, Namespace
from collections.abc import Iterator
from contextlib import redirect_stdout
from typing import TYPE_CHECKING

from mibench.arguments import add_overrides
from mibench.errors import MibenchError

if TYPE_CHECKING:
    from mibench.audit.controls import Control
    from mibench.audit.verdict import Audit
    from mibench.runs.plan import Run
    from mibench.runs.store import StoredRun
    from mibench.sweep import Sweep

INFO_TOPICS = ["all", "config", "defaults", "defaults-tree", "plugins", "searchpath"]


def add_arguments(parser: ArgumentParser) -> None:
    add_overrides(parser)
    show = parser.add_argument_group("options that show something and train nothing")
    show.add_argument(
        "--dry-run",
        action="store_true",
        help="estimate the time, memory and disk space of the study",
    )
    show.add_argument(
        "-c",
        "--cfg",
        choices=["job", "hydra", "all"],
        help="show the run's settings (job), Hydra's own, or all",
    )
    show.add_argument(
        "--resolve", action="store_true", help="with --cfg, replace each ${...} by its value"
    )
    show.add_argument(
        "-p",
        "--package",
        metavar="KEY",
        help="show only this part of the settings, such as trainer",
    )
    show.add_argument(
        "--origins", action="store_true", help="show each value and the file that set it"
    )
    show.add_argument(
        "-i",
        "--info",
        nargs="?",
        const="all",
        choices=INFO_TOPICS,
        help="show how Hydra finds and merges the files",
    )
    show.add_argument(
        "-sc",
        "--shell-completion",
        action="store_true",
        help='set up completion with the Tab key, as in: eval "$(mibench -sc install=bash)"',
    )


def run(arguments: Namespace) -> None:
    shows_config = bool(arguments.cfg or arguments.package or arguments.origins)
    n_shown = sum(
        [shows_config, bool(arguments.info), arguments.shell_completion, arguments.dry_run]
    )
    if n_shown > 1:
        raise MibenchError(
            "--dry-run, --cfg, --info and -sc each show something else. Give one of them."
        )
    if arguments.resolve and not shows_config:
        logging.getLogger(__name__).warning("--resolve is used only with --cfg.")
    if not n_shown:
        train(arguments)
    elif arguments.dry_run:
        _dry_run(arguments)
    else:
        with redirect_stdout(sys.stderr):  # programs read this output, so warnings stay out of it
            text = _text_to_show(arguments)
        print(text, end="")


def _dry_run(arguments: Namespace) -> None:
    from mibench.config import load_configs

    cells = load_configs(arguments.overrides, arguments.multirun, arguments.config_dir)

    from mibench.runs.estimate import DryRun
    from mibench.runs.schedule import Cell
    from mibench.terminal.estimate import show_dry_run

    planned = DryRun([Cell(*cell) for cell in cells])
    show_dry_run(planned)
    if n_failed := sum(bool(cell.error) for cell in planned.cells):
        raise MibenchError(f"{n_failed} of {len(cells)} cells cannot run; the causes are above.")


def _text_to_show(arguments: Namespace) -> str:
    from mibench.config.show import shell_completion, show_configs, show_info

    if arguments.shell_completion:
        return shell_completion(arguments.overrides, arguments.commands)
    given = arguments.overrides, arguments.multirun, arguments.config_dir
    if arguments.info:
        return show_info(*given, arguments.info)
    part = arguments.cfg or "job"
    return show_configs(*given, arguments.resolve, part, arguments.package, arguments.origins)


def train(arguments: Namespace) -> "Sweep":
    """Run what the overrides describe, on the terminal. Any failed cell ends in an error."""
    from mibench.launch import run_jobs
    from mibench.terminal import run_sweep

    given = arguments.overrides, arguments.multirun, arguments.config_dir
    sweep, cells = run_jobs(*given, run_sweep)
    errors = [cell.error for cell in cells if cell.error]
    if errors:
        summary = f"{len(errors)} of {len(cells)} cells failed; the causes are above."
        raise MibenchError(summary if len(cells) > 1 else errors[0])
    return sweep


def examined_cells(arguments: Namespace, title: str) -> "Iterator[tuple[Sweep, Run, StoredRun]]":
    """Finish the runs if need be, and yield each after printing its heading."""
    sweep = train(arguments)

    from mibench.terminal import say

    for cell in sweep.cells:
        assert cell.run and cell.stored
        if not cell.run.requested:
            raise MibenchError(
                "This command examines test folds, but fit_all=only trains no folds. Leave out "
                "fit_all=only."
            )
        marks = "".join(f" [{mark}]" for mark in cell.marks)
        say(f"\n{title} of {cell.label or cell.run.folder.name}{marks}", "bold")
        yield sweep, cell.run, cell.stored


add_audit_arguments = add_overrides


def run_audit(arguments: Namespace) -> None:
    """`mibench audit [OVERRIDES]`: finish the run if need be, then audit it."""
    for sweep, finished, stored in examined_cells(arguments, "Audit"):
        from mibench.audit.verdict import audit_run

        _show(audit_run(finished))
        sweep.tracker.log_audit(stored)


def _control_row(control: "Control") -> list[str]:
    row = [control.name, control.description]
    if control.accuracy is None:
        return [*row, f"not run: {control.not_run}", "", ""]
    finding = "FLAGGED" if control.flagged else ""
    if control.flagged and not control.group_flagged:
        finding += f": subject {', '.join(control.subjects)}"
    return [*row, finding, f"{100 * control.accuracy:.1f}", f"{control.p:.4f}"]


def _show(audit: "Audit") -> None:
    from mibench.terminal import say, show_table

    rows = map(_control_row, audit.controls)
    show_table(["Control", "Signal", "", "Balanced acc. %", "p"], rows, left=3)
    say(
        "These figures are for all subjects together. Each subject is also tested on its own "
        "trials.",
        "dim",
    )
    losses = [
        [each.name, "not in the input" if each.loss is None else f"{100 * each.loss:.1f}"]
        for each in audit.removals
    ]
    show_table(["Removed", "Points lost"], losses)
    say(audit.verdict, "bold red" if audit.flagged else "bold green")
