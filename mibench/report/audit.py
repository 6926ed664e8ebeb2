"""A run's `audit.json` as tables."""

import math
from typing import Any

from mibench.report.forms import Cell, Row, Table, number, p_value
from mibench.runs.store import AUDIT_FORMAT, StoredRun, by_subject, read_audit

__all__ = ["AUDIT_FORMAT", "Audit", "audit_tables", "read_audit"]

Audit = dict[str, Any]


def audit_tables(name: str, title: str, audit: Audit, run: StoredRun) -> list[Table]:
    # An audit covers the folds that its command asked for, and the run may have more.
    same_folds = math.isclose(audit["accuracy"], by_subject(run.scores)["accuracy"].mean())
    marks = run.marks if same_folds else [*run.marks, "audited on some of the folds"]
    controls = [Row([Cell("The model"), Cell(), number(100 * audit["accuracy"])], marks)]
    for control in audit["controls"]:
        cells = [Cell(control["name"]), Cell(control["description"])]
        finding = Cell(_finding(control), bold=control["flagged"])
        cells += [
            _percent(control["accuracy"]),
            p_value(control["p"]),
            _not_run(control) or finding,
        ]
        controls.append(Row(cells, marks))
    notes = [audit["verdict"], "The controls' accuracies are balanced over the classes."]
    if audit["format"] == 1:
        notes.append(
            "This audit judged neither single subjects nor order within sessions: run it again."
        )
    header = ["Control", "What it sees", "Accuracy %", "p", "Finding"]
    tables = [
        Table(
            f"{name}_controls",
            f"{title}. Controls",
            header,
            controls,
            notes,
        )
    ]
    removals = [
        Row(
            [Cell(each["kind"]), Cell(each["name"]), _not_run(each) or _percent(each["loss"])],
            marks,
        )
        for each in audit["removals"]
    ]
    if removals:
        header = ["Kind", "Removed", "Points of accuracy lost"]
        tables.append(Table(f"{name}_removals", f"{title}. What the model needs", header, removals))
    return tables


def _finding(control: dict[str, Any]) -> str:
    if subjects := ", ".join(control.get("subjects", [])):
        where = "the group and subject" if control["group_flagged"] else "subject"
        return f"flagged in {where} {subjects}"
    return "flagged" if control["flagged"] else "not flagged"


def _percent(fraction: float | None) -> Cell:
    return number(None if fraction is None else 100 * fraction)


def _not_run(entry: dict[str, Any]) -> Cell | None:
    return Cell(f"not run: {entry['not_run']}") if entry["not_run"] else None
