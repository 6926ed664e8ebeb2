"""A finished command's tables."""

import pandas as pd

from mibench.report.calibration import calibrations
from mibench.report.calibration_tables import in_brief
from mibench.report.differences import departures, describe_inputs, unlike_notes
from mibench.report.results import Result, grouped, short_key
from mibench.report.sweeps import NOT_SETTINGS, pick_among
from mibench.runs.store import by_subject
from mibench.sweep import Cell, Sweep
from mibench.terminal.output import counted, say, show_notes, show_table


def show_results(sweep: Sweep) -> None:
    (first, *others) = sweep.cells
    if others:
        _show_cells(sweep)
    elif not first.error:
        _show_subjects(first)
    elif first.run and first.stored and first.stored.finished:
        n_finished = len(set(first.run.requested) & set(first.stored.finished))
        say(f"{n_finished} of {len(first.run.requested)} folds are kept in {first.run.folder}.")
    show_notes(sweep.training_notes)


def _spread(values: pd.Series) -> str:
    """Mean ± SD over subjects: kappa and AUC as they are, the others in percent."""
    scale, digits = (1, 2) if values.name in ("kappa", "auc") else (100, 1)
    if values.isna().any():
        return "–"  # undefined for a subject, whom a mean must not leave out
    mean = f"{scale * values.mean():z.{digits}f}"
    return f"{mean} ± {scale * values.std():.{digits}f}" if len(values) > 1 else mean


def _mean(values: pd.Series) -> str:
    return _spread(values).partition(" ±")[0]


def _metrics(cells: list[Cell]) -> dict[str, str]:
    counts = [cell.stored.info["class_counts"] for cell in cells if cell.stored]
    shown = {"accuracy": "Accuracy %", "f1": "F1 %", "kappa": "Kappa"}
    if any(max(each) > 1.5 * min(each) for each in counts):
        shown |= {"balanced_accuracy": "Balanced acc. %", "auc": "AUC"}
    return shown


def _show_subjects(cell: Cell) -> None:
    assert cell.stored
    subjects, metrics = by_subject(cell.scores), _metrics([cell])
    rows = [
        [name, subjects["n_folds"][name], *(_spread(subjects[m][[name]]) for m in metrics)]
        for name in subjects.index
    ]
    rows.append(["Mean ± SD", len(cell.scores), *(_spread(subjects[m]) for m in metrics)])
    show_table(["Subject", "Folds", *metrics.values()], rows, summary=True)
    if marks := cell.marks:
        say(f"These scores: {'; '.join(marks)}.", "yellow")
    if changed := departures(cell.stored):
        say(f"Not the recipe's: {' '.join(changed)}")
    say(f"Files: {cell.stored.folder}", "dim")


def _setting(cell: Cell) -> dict[str, str]:
    return {key: value for key, value in cell.varied.items() if key not in NOT_SETTINGS}


def _result(seeds: list[Cell]) -> Result | None:
    """The finished ones of cells that differ in their seeds alone, on the folds asked for."""
    finished = [cell for cell in seeds if cell.stored and not cell.error]
    if not finished:
        return None
    runs = {cell.stored.name: cell.stored for cell in finished if cell.stored}
    folds = {key for cell in finished if cell.run for key in cell.run.requested}
    label = " ".join(f"{key}={value}" for key, value in _setting(seeds[0]).items())
    return Result.of(
        label.removeprefix("model=") or seeds[0].config.title, list(runs.values()), folds
    )


def _show_cells(sweep: Sweep) -> None:
    groups = grouped(sweep.cells, lambda cell: str(_setting(cell)))
    results = [_result(seeds) for seeds in groups]
    finished = [result for result in results if result]
    keys = list(dict.fromkeys(key for cell in sweep.cells for key in _setting(cell)))
    metrics = _metrics(sweep.cells)
    shared = (
        [m for m in finished[0].marks if all(m in r.marks for r in finished)] if finished else []
    )
    footnotes: dict[str, int] = {}
    rows = []
    for seeds, result in zip(groups, results, strict=True):
        row = [_setting(seeds[0]).get(key, "") for key in keys] or [seeds[0].config.title]
        marks = [mark for mark in result.marks if mark not in shared] if result else []
        if result and any(cell.error for cell in seeds):
            marks.append("some seeds failed")
        row[-1] += "".join(f" [{footnotes.setdefault(m, len(footnotes) + 1)}]" for m in marks)
        if result:
            row += [_spread(result.subjects[metric]) for metric in metrics]
            rows.append([*row, _mean(result.subjects["val_accuracy"])])
        else:
            rows.append([*row, "failed"])
    pick = pick_among(finished)
    if pick:
        blanks = [""] * (len(keys) - 1)
        rows.append([pick.label, *blanks, *(_spread(pick.subjects[metric]) for metric in metrics)])
    header = [*map(short_key, keys or ["Method"]), *metrics.values(), "Val. %"]
    show_table(header, rows, left=max(len(keys), 1), summary=bool(pick))

    for mark, number in footnotes.items():
        say(f"[{number}] {mark}", "yellow")
    if shared:
        say(f"All jobs: {'; '.join(shared)}.", "yellow")
    if (n_seeds := max((len(result.runs) for result in finished), default=0)) > 1:
        say(f"Each subject's score is its mean over {counted(n_seeds, 'seed')}.")
    _show_differences(finished, keys)
    for calibration in calibrations(finished):
        say("\n".join(in_brief(calibration)))
    for cell in sweep.cells:
        if cell.error:
            say(f"{cell.label} failed. {cell.error}", "red")
    say(f"Files: {sweep.folder}", "dim")


def _show_differences(results: list[Result], keys: list[str]) -> None:
    """What each row was given, and where it leaves its recipe beyond the table's columns."""

    def given(result: Result) -> str:
        run = result.runs[0]
        changed = [each for each in departures(run) if each.partition("=")[0] not in keys]
        if changed:
            return f"{describe_inputs(run)}; not the recipe's: {' '.join(changed)}"
        return describe_inputs(run)

    groups = grouped(results, given)
    for alike in groups:
        who = ", ".join(result.label for result in alike[:3]) if len(groups) > 1 else "Input"
        if len(groups) > 1 and len(alike) > 3:
            who += f" and {len(alike) - 3} more"
        say(f"{who}: {given(alike[0])}")
    for note in unlike_notes(results) if results else []:
        say(f"Warning: {note}", "yellow")
