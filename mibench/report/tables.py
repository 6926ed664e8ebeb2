"""The tables, in the papers' layouts. A sweep's own need neither torch nor matplotlib."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import zip_longest
from pathlib import Path

import numpy as np

from mibench.report.forms import Cell, Row, Table, interval, number, p_value, spread
from mibench.report.published import Published, published_score
from mibench.report.results import Result, choose_reference
from mibench.report.statistics import Paired, compare, confidence_interval, holm, mean_sd
from mibench.report.sweeps import Block, read_sweep
from mibench.runs.store import StoredRun

MOST_COLUMNS = 14  # of subjects; more would not fit a page, and become rows
SCORES = {"accuracy": "Accuracy %", "f1": "F1 %", "kappa": "Kappa"}
UNBALANCED_SCORES = {"balanced_accuracy": "Balanced accuracy %", "auc": "AUC"}
CHANCE_NOTE = (
    "Chance bound: the least accuracy at which one subject beats naming the commonest class, for "
    "that many test trials (binomial test, p < 0.05)."
)


def write_sweep_tables(sweep_folder: Path, known: Sequence[StoredRun] = ()) -> None:
    """Write a sweep's tables into its folder, each as CSV, Markdown and LaTeX.

    The `known` runs are not read a second time.
    """
    for block in read_sweep(sweep_folder, known):
        sweep_table(block).write(sweep_folder)
        for name, title, peers in [] if block.is_grid else block.comparisons:
            subject_table(name, title, peers, choose_reference(peers)).write(sweep_folder)


def sweep_table(block: Block) -> Table:
    """A row a setting, as in the β grid and the latent table, and the pick by validation."""
    results, keys = block.results, block.keys
    scores, beside = _score_names(results), _Beside(results)
    # Scores on other test trials have no best among them.
    best = {
        peers[0].tested: {name: _best(peers, name) for name in scores}
        for _, _, peers in block.comparisons
    }
    rows, notes = [], [_spread_note(results)]
    for entry in block.entries:
        cells = [Cell(entry.varied.get(key, "")) for key in keys] or [Cell(entry.label)]
        if result := entry.result:
            most = best.get(result.tested, {})
            cells += [_score(result, name, most.get(name)) for name in (*scores, "val_accuracy")]
            rows.append(Row(cells + beside.cells(result), result.marks))
        else:
            rows.append(Row(cells, ["failed"]))
        if entry.error:
            notes.append(f"Failed: {entry.label}. {entry.error}")
    if best:
        notes.append(
            "Bold: the best on the same test trials; optimistic, as it is picked on test data."
        )
    if pick := block.pick:
        cells = [Cell(pick.label), *[Cell()] * (len(keys) - 1)]
        rows.append(Row(cells + [_score(pick, name) for name in scores], pick.marks, summary=True))
        notes.append(
            f"{pick.label}: for each subject, the test score of the row with the best validation "
            "accuracy in that subject's own folds. This is the figure to report for a search."
        )
    header = [*(block.short_keys or ["Method"]), *scores.values(), "Validation %", *beside.header]
    return Table(block.name, block.title, header, rows, notes + beside.notes)


def subject_table(name: str, title: str, results: Sequence[Result], reference: Result) -> Table:
    """Method by subject, with kappa and p. `results` share their test trials."""
    subjects, beside = list(reference.accuracy.index), _Beside(results, compact=True)
    tests = paired_tests(results, reference)
    top = np.max([result.accuracy[subjects] for result in results], axis=0) - 1e-9
    best = {metric: _best(results, metric) for metric in ("accuracy", "kappa")}
    rows = []
    for result in results:
        own = zip(result.accuracy[subjects], top, strict=True)
        cells = [Cell(result.label), *(number(value, bold=value >= most) for value, most in own)]
        cells += [_score(result, metric, most) for metric, most in best.items()]
        if result is reference:
            cells += [Cell("reference"), Cell()] * bool(tests)
        else:
            cells += [p_value(tests[result][0].p), p_value(tests[result][1])]
        cells = cells if tests else [replace(cell, bold=False) for cell in cells]
        rows.append(Row(cells + beside.cells(result), result.marks))
    bounds = [Cell("Chance bound"), *map(number, reference.chance[subjects])]
    shared = [mark for mark in reference.marks if all(mark in r.marks for r in results)]
    rows.append(Row(bounds, shared, summary=True))
    header = ["Method", *subjects, "Mean", "Kappa"]
    header += ["p", "p (Holm)"] * bool(tests) + beside.header
    notes = [_spread_note(results)]
    notes += ["Bold: the best method.", _test_note(reference, len(tests))] * bool(tests)
    notes += [CHANCE_NOTE, *beside.notes]
    table = Table(f"{name}_by_subject", f"{title}. Accuracy (%) by subject", header, rows, notes)
    return table if len(subjects) <= MOST_COLUMNS else _subjects_as_rows(table, len(subjects))


def _subjects_as_rows(table: Table, n_subjects: int) -> Table:
    header, shared = ["Subject"], table.shared_marks
    for row in table.rows:
        own = "; ".join(mark for mark in row.marks if mark not in shared)
        header.append(row.cells[0].text + f" [{own}]" * bool(own))
    lines = zip_longest(*(row.cells[1:] for row in table.rows), fillvalue=Cell())
    rows = [
        Row([Cell(name), *cells], shared, summary=index == n_subjects)
        for index, (name, cells) in enumerate(zip(table.header[1:], lines, strict=True))
    ]
    return replace(table, header=header, rows=rows)


def paired_tests(
    results: Sequence[Result], reference: Result
) -> dict[Result, tuple[Paired, float]]:
    """The reference against each other result, and the two-sided p after Holm's correction."""
    others = [result for result in results if result is not reference]
    assert all(other.tested == reference.tested for other in others)
    tests = [compare(reference.accuracy, o.accuracy[reference.accuracy.index]) for o in others]
    adjusted = holm([test.p for test in tests]).tolist()
    return dict(zip(others, zip(tests, adjusted, strict=True), strict=True))


def paired_table(name: str, title: str, results: Sequence[Result], reference: Result) -> Table:
    tests, rows = paired_tests(results, reference), []
    for other, (test, adjusted) in tests.items():
        cells = [Cell(other.label), number(test.difference, "+.2f"), interval(*test.interval)]
        cells += [number(test.n_better, "d"), number(test.n_worse, "d")]
        cells += [number(test.rank_biserial), number(test.cohen_dz)]
        cells += [p_value(test.p), p_value(adjusted), p_value(test.p_greater)]
        rows.append(Row(cells, list(dict.fromkeys(reference.marks + other.marks))))
    header = ["Against", "Difference", "95 % CI", "Wins", "Losses", "Rank-biserial r", "Cohen's dz"]
    notes = [
        f"Differences are points of accuracy; positive ones favour {reference.label}. Wins and "
        "losses count subjects.",
        _test_note(reference, len(tests)),
        "The one-sided p is uncorrected, as in the WMB paper; so are the intervals.",
    ]
    header += ["p", "p (Holm)", "p (one-sided)"]
    return Table(f"{name}_paired", f"{title}. {reference.label} against each", header, rows, notes)


def overview_table(results: Sequence[Result]) -> Table:
    """Every result, with its confidence interval and chance level."""
    scores, beside, rows = _score_names(results), _Beside(results), []
    for result in results:
        cells = [Cell(result.title("dataset")), Cell(result.name("protocol")), Cell(result.label)]
        cells += [number(len(result.subjects), "d"), number(len(result.runs), "d")]
        accuracy, *others = (_score(result, name) for name in scores)
        cells += [accuracy, interval(*confidence_interval(result.accuracy)), *others]
        cells += [number(result.chance.mean(skipna=False), ".1f")]
        cells += [number(int((result.accuracy >= result.chance - 1e-9).sum()), "d")]
        rows.append(Row(cells + beside.cells(result), result.marks))
    first, *rest = scores.values()
    header = ["Dataset", "Protocol", "Method", "Subjects", "Seeds", first, "95 % CI", *rest]
    header += ["Chance bound %", "Above it", *beside.header]
    notes = [_spread_note(results), "The interval is Student's, of the mean accuracy.", CHANCE_NOTE]
    notes += ["The table gives its mean, and how many subjects reach their own.", *beside.notes]
    return Table("all_runs", "All runs", header, rows, notes)


class _Beside:
    """The columns that set the papers' figures beside ours.

    A `compact` table gives a reason that holds for all of its rows once, as a note.
    """

    def __init__(self, results: Sequence[Result], compact: bool = False) -> None:
        self.known = {result: published_score(result) for result in results}
        found = [each for each in self.known.values() if isinstance(each, Published)]
        self.notes = list(dict.fromkeys(note for each in found for note in each.notes))
        self.with_f1 = any(not np.isnan(each.f1) for each in found)
        self.with_kappa = any(not np.isnan(each.kappa) for each in found)
        self.header = ["Published accuracy %"] + ["Ours minus published"] * bool(found)
        self.header += ["Published F1 %"] * self.with_f1 + ["Published kappa"] * self.with_kappa
        reasons = {self.known[result] for result in results if not (found or result.picked)}
        if compact and not found and len(reasons) <= 1:
            self.header, self.notes = (
                [],
                [f"Published figure not shown ({each})." for each in reasons],
            )

    def cells(self, result: Result) -> list[Cell]:
        figure = self.known.get(result) or published_score(result)
        if isinstance(figure, str):
            return [Cell(figure)] * bool(self.header)
        cell = spread(figure.accuracy, figure.accuracy_sd)
        if figure.chosen_on_test:
            cell = replace(cell, text=f"{cell.text}†", remark="chosen on test data")
        cells = [cell, number(result.accuracy.mean() - figure.accuracy, "+.2f")]
        cells += [spread(figure.f1, figure.f1_sd)] * self.with_f1
        return cells + [number(figure.kappa)] * self.with_kappa


def _score_names(results: Sequence[Result]) -> dict[str, str]:
    counts = [result.runs[0].info["class_counts"] for result in results]
    return SCORES | (UNBALANCED_SCORES if any(max(c) > 1.5 * min(c) for c in counts) else {})


def _best(results: Sequence[Result], name: str) -> float:
    return max(result.subjects[name].mean() for result in results)


def _score(result: Result, name: str, best: float | None = None) -> Cell:
    mean, sd = mean_sd(result.subjects[name])
    scale = 1 if name in ("kappa", "auc") else 100
    return spread(scale * mean, scale * sd, bold=best is not None and mean >= best - 1e-12)


def _spread_note(results: Sequence[Result]) -> str:
    counts = {len(result.subjects) for result in results}
    subjects = f"subjects (n = {counts.pop()})" if len(counts) == 1 else "subjects"
    seeds = " and seeds" * any(len(r.runs) > 1 and not r.picked for r in results)
    return f"Mean ± SD over {subjects}, each averaged over its folds{seeds}."


def _test_note(reference: Result, n_tests: int) -> str:
    n = len(reference.subjects)
    floor = n_tests * 2.0 ** (1 - n)
    return (
        f"p: two-sided Wilcoxon signed-rank test against {reference.label}, before and after "
        f"Holm's correction for {n_tests} comparison{'s' * (n_tests > 1)}."
        + f" With n = {n}, no corrected p can fall below 0.05."
        * (floor >= 0.05)
    )
