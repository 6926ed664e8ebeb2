"""`mibench audit [OVERRIDES]`: finish the run if need be, then audit it."""

from argparse import Namespace
from typing import TYPE_CHECKING

from mibench.arguments import add_overrides
from mibench.commands.train import train

if TYPE_CHECKING:
    from mibench.audit.controls import Control
    from mibench.audit.verdict import Audit

add_arguments = add_overrides


def run(arguments: Namespace) -> None:
    sweep = train(arguments)

    from mibench.audit.verdict import audit_run
    from mibench.terminal import say

    for cell in sweep.cells:
        assert cell.run and cell.stored
        marks = "".join(f" [{mark}]" for mark in cell.marks)
        say(f"\nAudit of {cell.label or cell.run.folder.name}{marks}", "bold")
        audit = audit_run(cell.run)
        _show(audit)
        sweep.tracker.log_audit(cell.stored)


def _finding(control: "Control") -> str:
    if control.flagged and not control.group_flagged:
        return f"FLAGGED: subject {', '.join(control.subjects)}"
    return "FLAGGED" if control.flagged else ""


def _show(audit: "Audit") -> None:
    from mibench.terminal import say, show_table

    rows = [
        [control.name, control.description, f"not run: {control.not_run}", "", ""]
        if control.accuracy is None
        else [
            control.name,
            control.description,
            _finding(control),
            f"{100 * control.accuracy:.1f}",
            f"{control.p:.4f}",
        ]
        for control in audit.controls
    ]
    show_table(["Control", "Signal", "", "Balanced acc. %", "p"], rows, left=3)
    say("These figures are the group's. Each subject is also tested on its own trials.", "dim")
    losses = [
        [each.name, "not in the input" if each.loss is None else f"{100 * each.loss:.1f}"]
        for each in audit.removals
    ]
    show_table(["Removed", "Points lost"], losses)
    say(audit.verdict, "bold red" if audit.flagged else "bold green")
