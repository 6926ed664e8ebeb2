"""Figures of test scores."""

import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import QuadMesh
from matplotlib.patches import Rectangle

from mibench.report._groups import Groups
from mibench.report.calibration import CRITERION, CalibrationCurve, CalibrationStudy
from mibench.report.figures.style import (
    GREY,
    WIDTH,
    Palette,
    Plot,
    colour,
    marker,
    marks_of,
    name_ticks,
    panels,
    wrapped,
)
from mibench.report.forms import formatted, p_value
from mibench.report.results import Result, grouped, short_key
from mibench.report.sweeps import Block, describe, results_of
from mibench.report.tables import paired_tests
from mibench.runs.scores import ACCURACY, VALIDATION_ACCURACY, Metric

MOST_PANELS = 8  # of single methods; more methods show only their means


def summary(
    results: Sequence[Result], metric: Metric = ACCURACY, palette: Palette | None = None
) -> Plot:
    """A row a method."""
    styles = zip(results, (palette or Palette()).of(results), strict=True)
    return _intervals([(r.label, r, r.values(metric), style) for r, style in styles], metric)


def by_group(results: Sequence[Result], groups: Groups, metric: Metric = ACCURACY) -> Plot:
    """A row for each method and group."""
    styles = {name: (colour(index), marker(index)) for index, name in enumerate(groups.members)}
    rows = [
        (f"{name} (n={len(values)}): {result.label}", result, values, styles[name])
        for result in results
        for name, values in groups.split(result.values(metric)).items()
    ]
    return _intervals(rows, metric)


def _intervals(rows: list[tuple[str, Result, pd.Series, tuple[str, str]]], metric: Metric) -> Plot:
    """Each row has a label, a result, some of its subjects' scores, and a colour and marker."""
    labels = [wrapped(label, 44) for label, *_ in rows]
    row_height = 0.23 + 0.07 * max(label.count("\n") for label in labels)
    figure, (axes,) = panels(1, 1, 0.7 + row_height * len(rows))
    for row, (_, result, values, (ink, shape)) in enumerate(rows):
        heights = row + np.linspace(-0.2, 0.2, len(values) + 2)[1:-1]
        axes.scatter(values, heights, s=9, color=GREY, alpha=0.7, linewidths=0)
        axes.plot(metric.interval(values), [row, row], color=ink, linewidth=1.6)
        axes.plot(values.mean(), row, shape, color=ink, markersize=5.5)
        level = result.chance_level(metric)[values.index].mean()
        axes.vlines(level, row - 0.5, row + 0.5, "black", ":", linewidth=0.8)
    caption = f"Mean {metric.name} with its 95 % confidence interval. Grey points are subjects."
    if math.isfinite(level):
        caption += " The dotted line is the chance level."
    axes.set_yticks(range(len(rows)), labels)
    axes.set(xlabel=_score_name(metric), ylim=(len(rows) - 0.4, -0.6))
    axes.grid(axis="x", color="0.92", linewidth=0.6)
    axes.set_axisbelow(True)
    return Plot(figure, caption, marks_of(list(dict.fromkeys(row[1] for row in rows))))


def per_subject(
    results: Sequence[Result], metric: Metric = ACCURACY, palette: Palette | None = None
) -> Plot:
    subjects, count = list(results[0].subjects.index), len(results)
    labels = [wrapped(result.label, 34) for result in results]
    n_columns = min(6, 95 // (8 + min(34, max(map(len, [*labels, "chance bound"])))))
    n_lines = sum(1 + label.count("\n") for label in labels)
    figure, (axes,) = panels(1, 1, 2.6 + 0.17 * (n_lines // n_columns))
    places, handles = np.arange(len(subjects)), list[Artist]()
    offsets = np.linspace(-0.42, 0.42, count + 2)[1:-1]
    styles, size = (palette or Palette()).of(results), 4 if count * len(subjects) < 100 else 2.8
    for result, offset, (ink, shape) in zip(results, offsets, styles, strict=True):
        values = result.values(metric)[subjects]
        handles += axes.plot(places + offset, values, shape, color=ink, markersize=size)
    caption = f"Each subject's {metric.name} over its folds and seeds."
    if metric == ACCURACY:
        bounds = results[0].chance[subjects]
        handles.append(axes.hlines(bounds, places - 0.5, places + 0.5, "black", ":", linewidth=0.8))
        labels.append("chance bound")
    for place in places[1::2]:
        axes.axvspan(place - 0.5, place + 0.5, color="0.95", linewidth=0, zorder=0)
    name_ticks(axes.xaxis, subjects)
    axes.set(xlabel="Subject", ylabel=_score_name(metric), xlim=(-0.5, len(subjects) - 0.5))
    figure.legend(handles, labels, loc="outside upper center", ncols=n_columns)
    return Plot(figure, caption, marks_of(results))


def paired(
    results: Sequence[Result],
    reference: Result,
    metric: Metric = ACCURACY,
    palette: Palette | None = None,
) -> Plot:
    tests = paired_tests(results, reference, metric)
    styles = dict(zip(results, (palette or Palette()).of(results), strict=True))
    n_columns = 3 if len(tests) in (5, 6, 9) else min(len(tests), 4)
    width = min(WIDTH, 0.6 + 1.8 * n_columns)
    # The height makes the panels about square. With a fixed aspect, the rows' texts would collide.
    n_lines = max(1 + wrapped(other.label).count("\n") for other in tests)
    height = (width - 0.6) / n_columns + 0.35 + 0.14 * n_lines
    figure, axes_list = panels(len(tests), n_columns, height, width, sharey=True)
    figure.set_layout_engine("constrained", hspace=0.08)
    everyone = pd.concat([result.values(metric) for result in (reference, *tests)])
    limits = everyone.min() - 0.04 * metric.scale, everyone.max() + 0.04 * metric.scale
    for axes, (other, (test, adjusted)) in zip(axes_list, tests.items(), strict=True):
        axes.plot(limits, limits, color=GREY, linewidth=0.7)
        theirs, (ink, shape) = other.values(metric), styles[other]
        ours = reference.values(metric)[theirs.index]
        axes.scatter(theirs, ours, s=24, color=ink, marker=shape, edgecolor="white", linewidths=0.3)
        difference = formatted(test.difference, f"+{metric.brief}")
        title = f"{difference}, {_p_in_words(adjusted)}"
        axes.set(xlim=limits, ylim=limits, xlabel=wrapped(other.label), title=title)
        axes.locator_params(nbins=4, steps=[1, 2, 5, 10])
    figure.supylabel(wrapped(reference.label, 32))
    caption = (
        f"{metric.title}{metric.unit} of {reference.label} against each other method; a point is a "
        "subject. Above each panel: the mean difference, and Wilcoxon's p after Holm's correction."
    )
    return Plot(figure, caption, marks_of([reference, *tests]))


def _p_in_words(p: float) -> str:
    """`p (Holm) = 0.031`, or `p (Holm) < 0.001`."""
    text = p_value(p).text
    return f"p (Holm) < {text[1:]}" if text.startswith("<") else f"p (Holm) = {text}"


def _score_name(metric: Metric) -> str:
    return f"Test {metric.name}{metric.unit}"


def sweep_figures(
    block: Block, metric: Metric = ACCURACY, palette: Palette | None = None
) -> dict[str, Callable[[], Plot]]:
    """By kind, the figures that show a sweep as a whole."""
    figures: dict[str, Callable[[], Plot]] = {}
    if block.curve_key:
        figures["curve"] = partial(sweep_curve, block, block.curve_key, metric)
    if block.is_grid and block.pick and len(block.keys) in (2, 3):
        figures["heat map"] = partial(heat_map, block, metric)
    elif block.is_grid and block.pick and not figures:
        figures["summary"] = partial(summary, [*block.results, block.pick], metric, palette)
    return figures


def sweep_curve(block: Block, key: str, metric: Metric = ACCURACY) -> Plot:
    """The mean score over the setting `key`, with a line for each value of the other settings."""
    rows = sorted((row for row in block.entries if row.result), key=lambda row: row.number(key))
    ticks = {row.number(key): row.varied.get(key, "") for row in rows}
    lines = grouped(rows, lambda row: describe(row.varied | {key: ""}))
    figure, (axes,) = panels(1, 1, 3.0 + 0.17 * (len(lines) // 2), 5.2)
    legend: dict[str, Artist] = {}
    for index, line in enumerate(lines):
        places, results = [row.number(key) for row in line], results_of(line)
        values, ink = [result.values(metric) for result in results], colour(index)
        others = {name: value for name, value in line[0].varied.items() if name != key}
        label = wrapped(describe(others, results[0]), 34) or "test"
        lows, highs = zip(*map(metric.interval, values), strict=True)
        axes.vlines(places, lows, highs, ink, alpha=0.6)
        axes.scatter(places * 2, lows + highs, color=ink, marker="_")
        means = [each.mean() for each in values]
        (legend[label],) = axes.plot(places, means, color=ink, marker=marker(index), ms=4)
        if len(lines) == 1 and metric == ACCURACY and all(each.validated for each in results):
            means = [each.values(VALIDATION_ACCURACY).mean() for each in results]
            (legend["validation"],) = axes.plot(places, means, "--", color=GREY, marker=".")
    if block.pick:
        picked = block.pick.values(metric).mean()
        legend["test, picked on validation"] = axes.axhline(picked, color="black", linewidth=0.8)
    if math.isfinite(level := np.mean([r.chance_level(metric).mean() for r in block.results])):
        legend["chance level"] = axes.axhline(level, color="black", linestyle=":", linewidth=0.8)
    _number_axis(axes, ticks)
    axes.set(xlabel=_axis_name(key), ylabel=metric.title + metric.unit)
    figure.legend(legend.values(), legend, loc="outside upper center", ncols=2)
    caption = (
        f"Mean test {metric.name} over subjects, with its 95 % confidence interval. The highest "
        "point is chosen on test data, so its score is optimistic."
    )
    return Plot(figure, caption, marks_of(block.results))


def _number_axis(axes: Axes, ticks: dict[float, str]) -> None:
    """Logarithmic if the values span a factor of 20, with a linear part if they include zero."""
    sizes = [abs(value) for value in ticks if value]
    if max(sizes) >= 20 * min(sizes):
        axes.set_xscale("symlog", linthresh=min(sizes))
    if len(ticks) <= 12:
        axes.set_xticks(list(ticks), ticks.values())


def heat_map(block: Block, metric: Metric = ACCURACY) -> Plot:
    """The mean score over two varied settings, with a panel for each value of a third."""
    rows, columns, *others = block.keys
    levels = {
        key: list(dict.fromkeys(entry.varied.get(key, "") for entry in block.entries))
        for key in block.keys
    }
    sheets = levels[others[0]] if others else [""]
    means = np.full((len(sheets), len(levels[rows]), len(levels[columns])), np.nan)
    for entry in block.entries:
        if entry.result:
            row, column, *sheet = (levels[k].index(entry.varied.get(k, "")) for k in block.keys)
            means[sum(sheet), row, column] = entry.result.values(metric).mean()
    width = min(WIDTH, 1.2 + len(sheets) * (0.5 + 0.5 * means.shape[2]))
    figure, axes_list = panels(len(sheets), 3, 0.8 + 0.5 * means.shape[1], width)
    low, high = np.nanmin(means), np.nanmax(means)
    for axes, value, sheet_means in zip(axes_list, sheets, means, strict=True):
        mesh = annotated(axes, sheet_means, "viridis", low - 1e-6, high + 1e-6, metric.brief)
        for top, left in np.argwhere(sheet_means >= high - 1e-9) - 0.5:
            axes.add_patch(Rectangle((left, top), 1, 1, fill=False, linewidth=1.6, clip_on=False))
        name_ticks(axes.yaxis, levels[rows])
        name_ticks(axes.xaxis, levels[columns], room=36)
        axes.set(
            xlabel=_axis_name(columns), ylabel=_axis_name(rows) if axes in axes_list[::3] else ""
        )
        axes.set_title(f"{_axis_name(others[0])} = {value}" if others else "")
    figure.colorbar(mesh, ax=axes_list, label=_score_name(metric), aspect=14, pad=0.02)
    caption = f"Mean test {metric.name}{metric.unit} of {block.title}. "
    caption += f"The framed cell is the best on test data ({formatted(high, metric.brief)})"
    if block.pick:
        picked = block.pick.values(metric).mean()
        caption += f"; picking on validation gives {formatted(picked, metric.brief)}"
    caption += f". The colours span {high - low:{metric.brief}}."
    return Plot(figure, caption, marks_of(block.results))


def _axis_name(key: str) -> str:
    losses = {"β1": " (reconstruction)", "β2": " (metric)", "β3": " (classification)"}
    return short_key(key) + losses.get(short_key(key), "")


def annotated(
    axes: Axes, values: np.ndarray, cmap: str, low: float, high: float, spec: str = "z.1f"
) -> QuadMesh:
    """A matrix as coloured cells that state their values; NaN is left blank."""
    edges = [np.arange(size + 1) - 0.5 for size in values.shape[::-1]]
    mesh = axes.pcolormesh(*edges, values, cmap=cmap, vmin=low, vmax=high, edgecolor="white")
    mesh.set_linewidth(0.5)
    for (row, column), value in np.ndenumerate(values):
        if np.isfinite(value) and max(values.shape) <= 15:
            dark = np.dot(mesh.cmap(mesh.norm(value))[:3], [0.3, 0.59, 0.11]) < 0.52
            ink = "white" if dark else "black"
            text = formatted(value, spec)
            axes.text(column, row, text, ha="center", va="center", color=ink, size=7.5)
    axes.set_ylim(len(values) - 0.5, -0.5)
    axes.tick_params(length=0)
    axes.spines[:].set_visible(False)
    return mesh


def confusion(result: Result) -> Plot:
    classes = result.runs[0].info["classes"]
    trials = pd.concat([run.predictions for run in result.runs], ignore_index=True)
    shares = pd.crosstab(
        [trials["label"], trials["subject"]], trials["predicted"], normalize="index"
    )
    means = shares.groupby("label").mean().reindex(columns=classes, fill_value=0).reindex(classes)
    side = 1.1 + 0.55 * min(len(classes), 8)
    figure, (axes,) = panels(1, 1, side, side + 0.9)
    mesh = annotated(axes, 100 * means.to_numpy(), "Blues", 0, 100)
    name_ticks(axes.xaxis, classes, room=12 * len(classes))
    name_ticks(axes.yaxis, classes)
    axes.set(xlabel="Predicted class", ylabel="True class")
    figure.colorbar(mesh, label="Trials of the true class (%)")
    return Plot(
        figure, "Confusion matrix of the test trials, averaged over subjects.", result.marks
    )


def calibration_curves(
    calibration: CalibrationStudy, metric: Metric = ACCURACY, palette: Palette | None = None
) -> Plot:
    """All the means in one panel. Several methods' subjects would tangle, so each gets its own."""
    curves, sizes = calibration.drawn, calibration.sizes
    styles = (palette or Palette()).of([curve.whole for curve in curves])
    n_panels = 1 + len(curves) if 1 < len(curves) <= MOST_PANELS else 1
    height, width = (3.2, 4.6) if len(curves) == 1 else (2.9, WIDTH)
    figure, axes_list = panels(n_panels, 2 if n_panels == 4 else 3, height, width, sharey=True)
    # Intervals at one size would hide each other.
    shifts = (np.arange(len(curves)) - (len(curves) - 1) / 2) * np.ptp(sizes) * 0.03 / len(curves)
    legend = {
        wrapped(curve.label, 34): _mean(axes_list[0], curve, metric, style, shift)
        for curve, style, shift in zip(curves, styles, shifts, strict=True)
    }
    caption = f"Mean test {metric.name} over subjects, with its 95 % confidence interval."
    if len(curves) <= MOST_PANELS:
        caption += " Thin lines are subjects, each averaged over its seeds."
        for axes, curve, style in zip(axes_list[-len(curves) :], curves, styles, strict=True):
            values = curve.values(metric).T
            axes.plot(values, "-" if len(values) > 1 else ".", color=GREY, lw=0.5, alpha=0.7)
            if n_panels > 1:
                _mean(axes, curve, metric, style)
                axes.set_title(wrapped(curve.label, 32))
    for axes in axes_list:
        axes.set_xticks(_spaced(sizes))
        axes.set_xlim(*_limits(sizes))
        if metric == ACCURACY:
            legend |= _levels(axes, calibration)
    figure.supxlabel("Calibration trials of the tested subject")
    figure.supylabel(_score_name(metric))
    figure.legend(legend.values(), legend, loc="outside upper center", ncols=min(len(legend), 4))
    marks = marks_of(calibration.points)
    for curve in calibration.curves:
        marks += [f"unfinished, left out: {curve.label} at {size}" for size in curve.unfinished]
    return Plot(figure, caption, marks)


def _mean(
    axes: Axes, curve: CalibrationCurve, metric: Metric, style: tuple[str, str], shift: float = 0
) -> Artist:
    means, (ink, shape) = curve.means(metric), style
    places = means.index + shift
    axes.vlines(places, means["low"], means["high"], ink, linewidth=1.2, zorder=3)
    return axes.plot(places, means["mean"], color=ink, marker=shape, ms=4, lw=1.6, zorder=4)[0]


def _levels(axes: Axes, calibration: CalibrationStudy) -> dict[str, Artist]:
    levels = {
        f"{CRITERION:g} %": (CRITERION, "--"),
        "chance level": (calibration.points[0].chance_level(ACCURACY).mean(), ":"),
    }
    return {
        name: axes.axhline(level, color="black", linestyle=dashes, linewidth=0.8)
        for name, (level, dashes) in levels.items()
    }


def _limits(sizes: Sequence[int]) -> tuple[float, float]:
    margin = 0.05 * (sizes[-1] - sizes[0]) or 1
    return sizes[0] - margin, sizes[-1] + margin


def _spaced(sizes: Sequence[int]) -> list[int]:
    """Those whose ticks have room for their numbers."""
    ticks = [sizes[0]]
    for size in sizes[1:]:
        if size - ticks[-1] >= 0.1 * (sizes[-1] - sizes[0]):
            ticks.append(size)
    return ticks
