"""The tables of scores, in the papers' layouts. They need neither torch nor matplotlib."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations, zip_longest
from pathlib import Path

import numpy as np

from mibench.report import differences
from mibench.report.calibration import numbered
from mibench.report.forms import Row, Table, TableCell, interval, number, p_value, spread
from mibench.report.papers._columns import PublishedColumns
from mibench.report.results import Result, all_marks, choose_reference, in_all, spans_sizes
from mibench.report.statistics import Paired, compare, holm
from mibench.report.sweeps import (
    N_CHANNELS,
    Block,
    SweepRow,
    describe,
    read_sweep,
    sweep_calibrations,
)
from mibench.report.tables._calibration import calibration_tables
from mibench.report.tables._columns import (
    DifferenceColumns,
    chance_cells,
    chance_header,
    chance_note,
)
from mibench.report.tables._picks import picks_note
from mibench.report.wording import counted
from mibench.runs.scores import (
    ACCURACY,
    KAPPA,
    VALIDATION_ACCURACY,
    Metric,
    mean_sd,
    shown_metrics,
)
from mibench.runs.store import StoredRun

MOST_COLUMNS = 14  # of subjects; more would not fit a page, and become rows
TEST_HEADER = ["Difference", "95 % CI", "Wins", "Losses", "Rank-biserial r", "Cohen's dz"]
TEST_HEADER += ["p", "p (Holm)"]
CHANCE_NOTE = (
    "Chance bound: the lowest accuracy at which one subject is significantly better than always "
    "predicting the most common class, given the number of test trials (binomial test, p < 0.05)."
)


def write_sweep_tables(sweep_folder: Path, known: Sequence[StoredRun] = ()) -> None:
    """Write a sweep's tables into its folder, each as CSV, Markdown and LaTeX.

    The `known` runs are not read a second time.
    """
    blocks = read_sweep(sweep_folder, known)
    for name, calibration in numbered(sweep_calibrations(blocks)).items():
        for table in calibration_tables(name, calibration):
            table.write(sweep_folder)
    for block in blocks:
        sweep_table(block).write(sweep_folder)
        if block.is_grid:
            continue
        for name, title, peers in block.comparisons:
            subject_table(name, title, peers, choose_reference(peers)).write(sweep_folder)


def sweep_table(block: Block, metric: Metric = ACCURACY, brief: bool = False) -> Table:
    """A row a setting, and the pick by validation.

    A `brief` one, for the terminal, has only the scores and the settings as they were typed.
    """
    results, keys = block.results, block.keys
    metrics = _metrics(results, metric)
    explained = [] if brief else results
    unlike, published = DifferenceColumns(explained, keys), PublishedColumns(explained)
    # Scores on other test trials have no best among them.
    best = {
        peers[0].tested: {each: _best(peers, each) for each in metrics}
        for _, _, peers in block.comparisons
        if not spans_sizes(peers)
    }
    validation = [VALIDATION_ACCURACY] if any(result.validated for result in results) else []
    rows, notes = [], [_spread_note(results), *unlike.notes]
    for entry in block.entries:
        cells = [_setting(entry, key, brief) for key in keys] or [TableCell(entry.label)]
        if result := entry.result:
            most = best.get(result.tested, {})
            cells += [_score(result, m, most.get(m)) for m in metrics + validation]
            rows.append(Row(cells + unlike.cells(result) + published.cells(result), result.marks))
        else:
            rows.append(Row(cells, ["failed"]))
        if entry.error:
            notes.append(f"Failed: {entry.label}. {entry.error}")
    if len(results) < sum(bool(entry.result) for entry in block.entries):
        notes.append(
            "Some rows are the same method, because the setting in which they differ has no effect "
            "on it."
        )
    notes += _size_notes(block)
    if best:
        notes.append(
            "Bold marks the best score on the same test trials. It is optimistic, because it is "
            "picked on test data."
        )
    if pick := block.pick:
        cells = [TableCell(pick.label), *[TableCell()] * (len(keys) - 1)]
        rows.append(Row(cells + [_score(pick, each) for each in metrics], pick.marks, summary=True))
        notes += [_pick_note(pick), picks_note(pick)]
    elif spans_sizes(results):
        notes.append(
            "No size is marked as best or picked, because each size uses different training and "
            "validation trials."
        )
    elif len(results) > 1 and not all(result.validated for result in results):
        notes.append("No row is picked on validation, since some folds have no validation trials.")
    header = block.short_keys or ["Method"]
    header += [each.header for each in metrics + validation]
    header += unlike.header + published.header
    notes += published.notes
    table = Table(block.name, block.title, header, rows, notes, n_labels=max(len(keys), 1))
    return _marked(table, explained)


def _size_notes(block: Block) -> list[str]:
    sizes = [e.number(k) for e in block.entries for k, v in e.varied.items() if v == N_CHANNELS]
    found = dict.fromkeys(f"{size:g}" for size in sizes if np.isfinite(size))
    return [f"{N_CHANNELS} is the number of channels, {' or '.join(found)}."] if found else []


def _pick_note(pick: Result) -> str:
    unit, where = "subject", "that subject's own folds"
    if pick.picks_by_fold:
        unit, where = "fold", "that fold"
    return (
        f"{pick.label}: for each {unit}, the test score of the row with the best validation "
        f"accuracy in {where}. The log-loss breaks ties. This is the score to report for a sweep."
    )


def _setting(entry: SweepRow, key: str, as_typed: bool) -> TableCell:
    if key in ("model", "loss") and key in entry.varied and not as_typed:
        return TableCell(describe({key: entry.varied[key]}, entry.result))
    return TableCell(entry.varied.get(key, ""))


def _marked(table: Table, results: Sequence[Result]) -> Table:
    """With what keeps its rows from being compared like with like."""
    marks = differences.unlike_marks(results)
    rows = [replace(row, marks=row.marks + marks) for row in table.rows]
    return replace(table, rows=rows, warnings=differences.unlike_notes(results))


def subject_table(
    name: str, title: str, results: Sequence[Result], reference: Result, metric: Metric = ACCURACY
) -> Table:
    """Method by subject, with kappa and p. `results` share their test trials."""
    subjects, tests = list(reference.subjects.index), paired_tests(results, reference, metric)
    published = PublishedColumns(results if metric == ACCURACY else [])
    means = list(dict.fromkeys([metric, KAPPA]))
    top = np.max([each.values(metric)[subjects] for each in (reference, *tests)], axis=0) - 1e-9
    has_best, rows = bool(tests) and not spans_sizes(results), []
    for result in results:
        own = zip(result.values(metric)[subjects], top, strict=True)
        cells = [
            TableCell(result.label),
            *(number(value, bold=value >= most) for value, most in own),
        ]
        cells += [_score(result, each, _best(results, each)) for each in means]
        if result.superseded or not has_best:
            cells = [replace(cell, bold=False) for cell in cells]
        if result in tests:
            cells += [p_value(tests[result][0].p), p_value(tests[result][1])]
        elif tests:
            cells += [TableCell("reference" if result is reference else "not tested"), TableCell()]
        rows.append(Row(cells + published.cells(result), result.marks))

    header = ["Method", *subjects, "Mean", *(each.header for each in means[1:])]
    notes = [_spread_note(results), *DifferenceColumns(results).as_notes(results)]
    if has_best:
        notes.append("Bold marks the best method.")
    if tests:
        header += ["p", "p (Holm)"]
        notes.append(_test_note(reference, len(tests)))
    if len(results) > 1 and any(result.superseded for result in results):
        notes.append("Superseded runs are listed, but not tested.")
    if metric == ACCURACY:
        bounds = [TableCell("Chance bound"), *map(number, reference.chance[subjects])]
        shared = in_all([result.marks for result in (reference, *results)])
        rows.append(Row(bounds, shared, summary=True))
        notes.append(CHANCE_NOTE)
    title = f"{title}. {metric.title}{metric.unit} by subject"
    header, notes = header + published.header, notes + published.notes
    table = _marked(Table(f"{name}_by_subject", title, header, rows, notes), results)
    return table if len(subjects) <= MOST_COLUMNS else _subjects_as_rows(table, len(subjects))


def _subjects_as_rows(table: Table, n_subjects: int) -> Table:
    header, shared = ["Subject"], table.shared_marks
    for row in table.rows:
        own = "; ".join(mark for mark in row.marks if mark not in shared)
        header.append(f"{row.cells[0].text} [{own}]" if own else row.cells[0].text)
    lines = zip_longest(*(row.cells[1:] for row in table.rows), fillvalue=TableCell())
    rows = [
        Row([TableCell(name), *cells], shared, summary=index == n_subjects)
        for index, (name, cells) in enumerate(zip(table.header[1:], lines, strict=False))
    ]
    return replace(table, header=header, rows=rows)


def inputs_table(name: str, title: str, results: Sequence[Result]) -> Table:
    """What each method was given, and where it departs from its recipe."""
    parts = differences.describe_band, differences.describe_window, differences.describe_channels
    rows = []
    for result in results:
        cells = [
            TableCell(result.label),
            *(TableCell(differences.inputs_of(result, p)) for p in parts),
        ]
        cells.append(TableCell(" ".join(differences.shared_departures(result)) or "none"))
        rows.append(Row(cells, result.marks))
    header = ["Method", "Band", "Window", "Channels", "Departures from its recipe"]
    notes = ["Times are from the cue. A model with a filter bank may get unfiltered trials."]
    return _marked(Table(f"{name}_inputs", f"{title}. Inputs", header, rows, notes), results)


def paired_tests(
    results: Sequence[Result], reference: Result, metric: Metric = ACCURACY
) -> dict[Result, tuple[Paired, float]]:
    """The reference against each other current result, and the two-sided p after Holm's correction.

    A superseded result is no hypothesis, and would only weaken the other tests.
    """
    if reference.superseded:
        return {}
    others = [each for each in results if each is not reference and not each.superseded]
    assert all(other.tested == reference.tested for other in others)
    ours = reference.values(metric)
    tests = [compare(ours, other.values(metric)[ours.index]) for other in others]
    adjusted = holm([test.p for test in tests]).tolist()
    return dict(zip(others, zip(tests, adjusted, strict=True), strict=True))


def paired_table(
    name: str, title: str, results: Sequence[Result], reference: Result, metric: Metric = ACCURACY
) -> Table:
    tests, rows = paired_tests(results, reference, metric), []
    for other, (test, adjusted) in tests.items():
        cells = [TableCell(other.label), *_test_cells(test, adjusted, metric)]
        rows.append(Row([*cells, p_value(test.p_greater)], all_marks([reference, other])))
    unit = "points of" if metric.percent else "in"
    notes = [
        f"Differences are {unit} {metric.name}; positive ones favour {reference.label}. Wins and "
        "losses count subjects.",
        _test_note(reference, len(tests)),
        "The one-sided p and the intervals are not corrected for multiple comparisons.",
    ]
    header = ["Against", *TEST_HEADER, "p (one-sided)"]
    table = Table(f"{name}_paired", f"{title}. {reference.label} against each", header, rows, notes)
    return _marked(table, [reference, *tests])


def pairs_table(name: str, title: str, results: Sequence[Result], metric: Metric) -> Table:
    """Each of `results`, which share their test trials, against each other one."""
    pairs, subjects = list(combinations(results, 2)), results[0].subjects.index
    tests = [compare(*(each.values(metric)[subjects] for each in pair)) for pair in pairs]
    rows = []
    for pair, test, adjusted in zip(pairs, tests, holm([t.p for t in tests]), strict=True):
        cells = [TableCell(each.label) for each in pair] + _test_cells(test, adjusted, metric)
        rows.append(Row(cells, all_marks(pair)))
    notes = [
        f"Differences are {'points of' if metric.percent else 'in'} {metric.name}; positive ones "
        "favour the first setting. Wins and losses count subjects. Intervals are not corrected.",
        _test_note(results[0], len(pairs), "of each pair"),
        "--reference tests one setting against the others, which needs a smaller correction.",
    ]
    header, title = ["Setting", "Against", *TEST_HEADER], f"{title}. All pairs"
    return _marked(Table(f"{name}_pairs", title, header, rows, notes, n_labels=2), results)


def _test_cells(test: Paired, adjusted: float, metric: Metric) -> list[TableCell]:
    cells = [number(test.difference, "+.2f"), interval(*metric.difference_interval(test.interval))]
    cells += [number(test.n_better, "d"), number(test.n_worse, "d")]
    cells += [number(test.rank_biserial), number(test.cohen_dz)]
    return [*cells, p_value(test.p), p_value(adjusted)]


def overview_table(results: Sequence[Result], metric: Metric = ACCURACY) -> Table:
    """Every result, with its confidence interval and chance level."""
    others, rows = _metrics(results, metric)[1:], []
    unlike, published = DifferenceColumns(results), PublishedColumns(results)
    marks = differences.unlike_marks(results)
    for result in results:
        cells = [
            TableCell(result.label),
            TableCell(result.title("dataset")),
            TableCell(result.name("protocol")),
        ]
        cells += [number(len(result.subjects), "d"), number(len(result.runs), "d")]
        cells += [_score(result, metric), interval(*metric.interval(result.values(metric)))]
        cells += chance_cells(result, metric, result.subjects.index)
        cells += [_score(result, other) for other in others]
        cells += [number(int((result.accuracy >= result.chance - 1e-9).sum()), "d")]
        cells += unlike.cells(result) + published.cells(result)
        rows.append(Row(cells, result.marks + marks))
    header = ["Method", "Dataset", "Protocol", "Subjects", "Seeds", metric.header, "95 % CI"]
    header += [*chance_header(metric), *(other.header for other in others), "Subjects above chance"]
    notes = [
        _spread_note(results),
        *unlike.notes,
        f"The interval is Student's t interval of the mean {metric.name}, limited to the range of "
        "possible scores.",
        chance_note(metric),
        "Subjects above chance: those whose own accuracy passes a binomial test, p < 0.05.",
        *published.notes,
    ]
    header += unlike.header + published.header
    return Table("all_runs", "All runs", header, rows, notes, n_labels=3)


def _metrics(results: Sequence[Result], first: Metric) -> list[Metric]:
    return shown_metrics((result.runs[0].info["class_counts"] for result in results), first)


def _best(results: Sequence[Result], metric: Metric) -> float | None:
    means = (result.values(metric).mean() for result in results if not result.superseded)
    return max(means, default=None)


def _score(result: Result, metric: Metric, best: float | None = None) -> TableCell:
    mean, sd = mean_sd(result.values(metric))
    return spread(mean, sd, bold=best is not None and not result.superseded and mean >= best - 1e-9)


def _spread_note(results: Sequence[Result]) -> str:
    counts = {len(result.subjects) for result in results}
    subjects = f"subjects (n = {counts.pop()})" if len(counts) == 1 else "subjects"
    has_seeds = any(len(result.runs) > 1 and not result.picked for result in results)
    return (
        f"Mean ± SD over {subjects}, each scored over its folds{' and seeds' if has_seeds else ''}."
    )


def _test_note(reference: Result, n_tests: int, of: str = "") -> str:
    n, of = len(reference.subjects), of or f"against {reference.label}"
    note = (
        f"p: two-sided Wilcoxon signed-rank test {of}, before and after "
        f"Holm's correction for {counted(n_tests, 'comparison')}."
    )
    if n_tests * 2.0 ** (1 - n) >= 0.05:
        note += f" With n = {n}, no corrected p can fall below 0.05."
    return note
