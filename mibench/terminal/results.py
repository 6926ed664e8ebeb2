"""A finished command's tables."""

import math
from dataclasses import replace

from mibench.report.calibration import calibrations
from mibench.report.differences import departures, describe_inputs, unlike_notes
from mibench.report.forms import UNDEFINED, formatted
from mibench.report.results import LostSeeds, Result, grouped
from mibench.report.sweeps import NOT_SETTINGS, Block, SweepRow, results_of
from mibench.report.tables import sweep_table
from mibench.report.tables._calibration import in_brief
from mibench.report.tables._picks import picks_note
from mibench.runs.scores import ACCURACY, TEST_METRICS, Metric, by_subject, mean_sd, shown_metrics
from mibench.sweep import Cell, Sweep
from mibench.terminal import counted, say, show_notes, show_table
from mibench.terminal._published import show_published


def show_results(sweep: Sweep) -> None:
    first, *others = sweep.cells
    if others:
        _show_cells(sweep)
    elif not first.error:
        _show_subjects(first)
    elif first.run and first.stored and first.stored.finished:
        n_finished = len(set(first.run.requested) & set(first.stored.finished))
        say(f"{n_finished} of {len(first.run.requested)} folds are kept in {first.run.folder}.")
    show_notes(sweep.training_notes)


def _brief(metric: Metric, mean: float, sd: float = math.nan) -> str:
    if math.isnan(mean):
        return UNDEFINED  # for some subject, whom a mean must not leave out
    return " ± ".join(formatted(each, metric.brief) for each in (mean, sd) if not math.isnan(each))


def _show_subjects(cell: Cell) -> None:
    assert cell.stored
    subjects, metrics = by_subject(cell.scores), shown_metrics([cell.stored.info["class_counts"]])
    values = {metric: metric.scale * subjects[metric.key] for metric in metrics}
    rows = [
        [name, subjects["n_folds"][name], *(_brief(m, values[m][name]) for m in metrics)]
        for name in subjects.index
    ]
    rows.append(["Mean ± SD", len(cell.scores), *(_brief(m, *mean_sd(values[m])) for m in metrics)])
    show_table(["Subject", "Folds", *(metric.header for metric in metrics)], rows, summary=True)
    if marks := cell.marks:
        say(f"Note on these scores: {'; '.join(marks)}.", "yellow")
    if changed := departures(cell.stored):
        say(f"Changed from the recipe: {' '.join(changed)}")
    show_published(list(filter(None, [_result([cell])])))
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
    result = Result.of(
        label.removeprefix("model=") or seeds[0].config.title, list(runs.values()), folds
    )
    if len(finished) < len(seeds):
        result.marks.append(LostSeeds.of(len(seeds) - len(finished), len(seeds)))
    return replace(result, swept=frozenset(_setting(seeds[0])))


def _show_scores(block: Block) -> None:
    """The sweep's table with fewer digits, and with its marks as footnotes."""
    table, n_settings = sweep_table(block, brief=True), max(len(block.keys), 1)
    metrics = {metric.header: metric for metric in TEST_METRICS.values()}
    shared = table.shared_marks if block.results else []
    footnotes: dict[str, int] = {}
    lines = []
    for row in table.rows:
        line = [cell.text for cell in row.cells[:n_settings]]
        marks = [m for m in row.marks if m not in shared and row.has_numbers and not row.summary]
        line[-1] += "".join(f" [{footnotes.setdefault(m, len(footnotes) + 1)}]" for m in marks)
        for name, cell in list(zip(table.header, row.cells, strict=False))[n_settings:]:
            mean, sd = cell.numbers.values()
            line.append(
                _brief(metrics[name], mean, sd) if name in metrics else _brief(ACCURACY, mean)
            )
        lines.append(line if row.has_numbers else [*line, *row.marks])
    show_table(table.header, lines, left=n_settings, summary=bool(block.pick))
    for mark, number in footnotes.items():
        say(f"[{number}] {mark}", "yellow")
    if shared:
        say(f"All cells: {'; '.join(shared)}.", "yellow")


def _show_cells(sweep: Sweep) -> None:
    groups = grouped(sweep.cells, lambda cell: str(_setting(cell)))
    block = Block("", "", [SweepRow(_setting(seeds[0]), _result(seeds)) for seeds in groups])
    finished = results_of(block.entries)
    _show_scores(block)
    if block.pick:
        say(picks_note(block.pick))
    if (n_seeds := max((len(result.runs) for result in finished), default=0)) > 1:
        say(f"Each subject's score is its mean over {counted(n_seeds, 'seed')}.")
    _show_differences(finished, block.keys)
    show_published(finished)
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
            return f"{describe_inputs(run)}; changed from the recipe: {' '.join(changed)}"
        return describe_inputs(run)

    groups = grouped(results, given)
    for alike in groups:
        who = ", ".join(result.label for result in alike[:3]) if len(groups) > 1 else "Input"
        if len(groups) > 1 and len(alike) > 3:
            who += f" and {len(alike) - 3} more"
        say(f"{who}: {given(alike[0])}")
    for note in unlike_notes(results) if results else []:
        say(f"Warning: {note}", "yellow")
