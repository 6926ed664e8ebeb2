"""Scores by group of subjects, and the test between the groups."""

from collections.abc import Sequence

from mibench.report._groups import Groups
from mibench.report.forms import Row, Table, TableCell, interval, number, p_value, spread
from mibench.report.results import Result
from mibench.report.statistics import compare_groups, holm
from mibench.report.tables._columns import chance_cells, chance_header, chance_note
from mibench.report.wording import counted
from mibench.runs.scores import Metric, mean_sd


def group_table(
    name: str, title: str, results: Sequence[Result], groups: Groups, metric: Metric
) -> Table:
    rows = []
    for result in results:
        for group, values in groups.split(result.values(metric)).items():
            cells = [TableCell(result.label), TableCell(group), number(len(values), "d")]
            cells += [spread(*mean_sd(values)), interval(*metric.interval(values))]
            rows.append(Row(cells + chance_cells(result, metric, values.index), result.marks))
    header = ["Method", groups.column, "Subjects", metric.header, "95 % CI", *chance_header(metric)]
    notes = [f"Mean ± SD over each group's subjects, from {groups.file.name}.", chance_note(metric)]
    title = f"{title}. {metric.title}{metric.unit} by {groups.column}"
    return Table(f"{name}_scores", title, header, rows, notes, groups.warnings(results[0]), 2)


def group_test_table(
    name: str, title: str, results: Sequence[Result], groups: Groups, metric: Metric
) -> Table:
    """`results` have the same subjects, in two groups or more."""
    samples = [groups.split(result.values(metric)) for result in results]
    tests = [compare_groups(*own.values()) for own in samples]
    first, second, *others = samples[0]
    rows = []
    for result, test, adjusted in zip(results, tests, holm([t.p for t in tests]), strict=True):
        effect = [] if others else [number(test.difference, "+.2f"), number(test.rank_biserial)]
        cells = [*effect, number(test.statistic), p_value(test.p), p_value(adjusted)]
        rows.append(Row([TableCell(result.label), *cells], result.marks))
    header = ["H"] if others else ["Difference", "Rank-biserial r", "U"]
    notes = [
        f"p: {group_test_name(len(samples[0]))} over subjects, before and after Holm's correction "
        f"for {counted(len(results), 'method')}."
    ]
    if not others:
        notes.append(f"The difference in mean {metric.name} is {first} minus {second}.")
    header = ["Method", *header, "p", "p (Holm)"]
    title = f"{title}. Test between the groups"
    return Table(f"{name}_tests", title, header, rows, notes, groups.warnings(results[0]))


def group_test_name(n_groups: int) -> str:
    return "two-sided Mann-Whitney U test" if n_groups == 2 else "Kruskal-Wallis test"
