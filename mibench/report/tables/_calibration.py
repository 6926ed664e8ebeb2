"""The tables of calibration curves. No size is bold or picked: each has its own validation set."""

import math
from statistics import median_low

from mibench.report import differences
from mibench.report.calibration import CRITERION, CalibrationCurve, CalibrationStudy
from mibench.report.forms import Row, Table, TableCell, interval, number, spread, text_cells
from mibench.report.tables._columns import DifferenceColumns
from mibench.report.wording import counted, listed
from mibench.runs.scores import ACCURACY, Metric, confidence_interval, mean_sd

NOT_REACHED = "not reached"
NEEDED_NOTE = (
    "Trials needed: the smallest size from which the subject's accuracy stays at "
    f"{CRITERION:g} % or above, at every larger size too. It is read off test scores, so it "
    "describes these subjects and must not select a size."
)


def calibration_tables(
    name: str, calibration: CalibrationStudy, metric: Metric = ACCURACY
) -> list[Table]:
    return [curve_table(name, calibration, metric), trials_needed_table(name, calibration)]


def curve_table(name: str, calibration: CalibrationStudy, metric: Metric = ACCURACY) -> Table:
    """A row for each method and size."""
    unlike, rows = differences.unlike_marks(calibration.points), []
    for curve in calibration.curves:
        for size in sorted([*curve.points, *curve.unfinished]):
            cells = [TableCell(curve.label), number(size, "d")]
            if point := curve.points.get(size):
                rows.append(Row(cells + _scores(curve, size, metric), point.marks + unlike))
            else:
                rows.append(Row(cells, [*curve.unfinished[size].marks, "unfinished, left out"]))
    header = ["Method", "Calibration trials", "Subjects", "Seeds", metric.header, "95 % CI"]
    header += ["Gain", "95 % CI of the gain", f"Subjects at {CRITERION:g} %"]
    wholes = [curve.whole for curve in calibration.drawn]
    notes = [
        "Mean ± SD over the same subjects in every row, each averaged over its seeds. The "
        "intervals are Student's t intervals, and are not corrected. The gain is each subject's "
        "change from the method's smallest size. The last column counts accuracies of "
        f"{CRITERION:g} % or above.",
        *DifferenceColumns(wholes).as_notes(wholes),
    ]
    title = f"{calibration.title}. {metric.title}{metric.unit} by calibration trials"
    return Table(f"{name}_curve", title, header, rows, notes, warnings(calibration), 2)


def _scores(curve: CalibrationCurve, size: int, metric: Metric) -> list[TableCell]:
    values, smallest = curve.values(metric), min(curve.points)
    cells = [number(len(values), "d"), number(len(curve.points[size].runs), "d")]
    cells += [spread(*mean_sd(values[size])), interval(*metric.interval(values[size]))]
    if size == smallest:
        cells += [number(None), interval(math.nan, math.nan)]
    else:
        gains = values[size] - values[smallest]
        ends = metric.difference_interval(confidence_interval(gains))
        cells += [number(gains.mean(), "+.2f"), interval(*ends)]
    return [*cells, number(int(curve.passes[size].sum()), "d")]


def trials_needed_table(name: str, calibration: CalibrationStudy) -> Table:
    """A row for each method and subject, with the accuracies from which its figure is read."""
    sizes, unlike, rows = calibration.sizes, differences.unlike_marks(calibration.points), []
    for curve in calibration.drawn:
        marks = curve.whole.marks + unlike
        for subject, own in curve.values().iterrows():
            cells = text_cells(curve.label, str(subject))
            cells += [number(own.get(size), ".1f") for size in sizes]
            rows.append(Row([*cells, _needed(curve.trials_needed[subject])], marks))
        cells = text_cells(curve.label, "Half of the subjects", *[""] * len(sizes))
        half = _needed(median_low(curve.trials_needed))
        rows.append(Row([*cells, half], marks, summary=True))
    header = ["Method", "Subject", *(f"Accuracy % at {size}" for size in sizes), "Trials needed"]
    notes = [
        NEEDED_NOTE,
        "Only these sizes were tried, so a size between two of them may be enough.",
    ]
    steps = [point.config.preprocess for point in calibration.points]
    if any(each.aligned and not each.align_online for each in steps):
        notes.append(
            "The sizes count labelled trials. The alignment also uses the rest of the session "
            "without its labels, unless preprocess.align_online=true."
        )
    if (n_classes := len(calibration.points[0].runs[0].info["classes"])) > 2:
        notes.append(f"{CRITERION:g} % is a convention for two classes, and there are {n_classes}.")
    title = f"{calibration.title}. Trials needed to pass {CRITERION:g} %"
    return Table(f"{name}_trials_needed", title, header, rows, notes, warnings(calibration), 2)


def in_brief(calibration: CalibrationStudy) -> list[str]:
    """The trials needed, in a few lines for the terminal."""
    lines = [f"Trials needed to stay at {CRITERION:g} % or above, as read off test scores:"]
    for curve in calibration.drawn:
        counts = curve.trials_needed.value_counts().sort_index()
        parts = [
            f"{_needed(size).text} {'by' if math.isinf(size) else 'for'} {counted(n, 'subject')}"
            for size, n in counts.items()
        ]
        lines.append(f"  {curve.label}: {', '.join(parts)}")
    return lines


def _needed(size: float) -> TableCell:
    if math.isinf(size):
        return TableCell(NOT_REACHED, {"": math.nan}, remark=NOT_REACHED)
    return number(int(size), "d")


def warnings(calibration: CalibrationStudy) -> list[str]:
    """What unfinished sizes have cost, and what keeps the curves from being compared."""
    notes, subjects = [], calibration.subjects
    unfinished = [
        f"{curve.label} at {size} trials ({counted(len(result.subjects), 'subject')})"
        for curve in calibration.curves
        for size, result in curve.unfinished.items()
    ]
    if unfinished:
        notes.append(f"Left out because they are unfinished: {listed(unfinished)}.")
    scored = dict.fromkeys(name for each in calibration.results for name in each.subjects.index)
    if lost := [name for name in scored if name not in subjects]:
        who = f"Subject {lost[0]} is" if len(lost) == 1 else f"Subjects {listed(lost)} are"
        notes.append(f"{who} left out at every size, since not all sizes have a score for them.")
    return notes + differences.unlike_notes([curve.whole for curve in calibration.drawn])
