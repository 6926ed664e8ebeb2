"""Figures of test scores."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import QuadMesh
from matplotlib.patches import Rectangle

from mibench.report.figures.style import (
    BLUE,
    GREY,
    WIDTH,
    Plot,
    colour,
    marker,
    marks_of,
    name_ticks,
    panels,
    wrapped,
)
from mibench.report.forms import p_value
from mibench.report.results import Result, short_key
from mibench.report.statistics import confidence_interval
from mibench.report.sweeps import Block
from mibench.report.tables import paired_tests


def summary(results: Sequence[Result]) -> Plot:
    """A row a method."""
    labels = [wrapped(result.label, 44) for result in results]
    row_height = 0.23 + 0.07 * max(label.count("\n") for label in labels)
    figure, (axes,) = panels(1, 1, 0.7 + row_height * len(results))
    for row, result in enumerate(results):
        accuracy = result.accuracy
        heights = row + np.linspace(-0.2, 0.2, len(accuracy) + 2)[1:-1]
        axes.scatter(accuracy, heights, s=9, color=GREY, alpha=0.7, linewidths=0)
        axes.plot(confidence_interval(accuracy), [row, row], color=BLUE, linewidth=1.6)
        axes.plot(accuracy.mean(), row, "D", color=BLUE, markersize=4.5)
    axes.axvline(results[0].chance.mean(), color="black", linestyle=":", linewidth=0.8)
    axes.set_yticks(range(len(results)), labels)
    axes.set(xlabel="Test accuracy (%)", ylim=(len(results) - 0.4, -0.6))
    low, high = axes.get_xlim()
    axes.set_xlim(max(low, -1), min(high, 101))  # a t interval of few subjects can pass the bounds
    axes.grid(axis="x", color="0.92", linewidth=0.6)
    axes.set_axisbelow(True)
    caption = (
        "Mean accuracy with its 95 % confidence interval. Grey points are subjects; the dotted "
        "line is their mean chance bound."
    )
    return Plot(figure, caption, marks_of(results))


def per_subject(results: Sequence[Result]) -> Plot:
    subjects, count = list(results[0].accuracy.index), len(results)
    figure, (axes,) = panels(1, 1, 2.6 + 0.16 * (count // 4))
    places, handles = np.arange(len(subjects)), []
    offsets = np.linspace(-0.42, 0.42, count + 2)[1:-1]
    for index, (result, offset) in enumerate(zip(results, offsets, strict=True)):
        handles += axes.plot(
            places + offset,
            result.accuracy[subjects],
            marker(index),
            color=colour(index),
            markersize=4 if count * len(subjects) < 100 else 2.8,
        )
    bounds = results[0].chance[subjects]
    chance = axes.hlines(bounds, places - 0.5, places + 0.5, "black", ":", linewidth=0.8)
    for place in places[1::2]:
        axes.axvspan(place - 0.5, place + 0.5, color="0.95", linewidth=0, zorder=0)
    name_ticks(axes.xaxis, subjects)
    axes.set(xlabel="Subject", ylabel="Test accuracy (%)", xlim=(-0.5, len(subjects) - 0.5))
    labels = [*(wrapped(result.label, 34) for result in results), "chance bound"]
    n_columns = min(6, 95 // (8 + min(34, max(map(len, labels)))))
    figure.legend([*handles, chance], labels, loc="outside upper center", ncols=n_columns)
    caption = "Each subject's accuracy, averaged over its folds and seeds, and its chance bound."
    return Plot(figure, caption, marks_of(results))


def paired(results: Sequence[Result], reference: Result) -> Plot:
    tests = paired_tests(results, reference)
    n_columns = 3 if len(tests) in (5, 6, 9) else min(len(tests), 4)
    width = min(WIDTH, 0.6 + 1.8 * n_columns)
    figure, axes_list = panels(len(tests), n_columns, 2.3, width, sharey=True)
    everyone = pd.concat([result.accuracy for result in results])
    limits = everyone.min() - 4, everyone.max() + 4
    for axes, (other, (test, adjusted)) in zip(axes_list, tests.items(), strict=True):
        axes.plot(limits, limits, color=GREY, linewidth=0.7)
        ours = reference.accuracy[other.accuracy.index]
        axes.scatter(other.accuracy, ours, s=16, color=BLUE, edgecolor="white", linewidths=0.4)
        p = p_value(adjusted).text.replace("<", "< ")
        title = f"{test.difference:+.1f}, p {p if '<' in p else f'= {p}'}"
        axes.set(xlim=limits, ylim=limits, aspect="equal", xlabel=wrapped(other.label), title=title)
        axes.locator_params(nbins=4, steps=[1, 2, 5, 10])
    figure.supylabel(wrapped(reference.label, 32))
    caption = (
        f"Accuracy (%) of {reference.label} against each other method; a point is a subject. "
        "Above each panel: the mean difference, and Wilcoxon's p after Holm's correction."
    )
    return Plot(figure, caption, marks_of(results))


def heat_map(block: Block) -> Plot:
    """Mean accuracy over two varied settings, with a panel for each value of a third."""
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
            means[sum(sheet), row, column] = entry.result.accuracy.mean()
    width = min(WIDTH, 1.2 + len(sheets) * (0.5 + 0.5 * means.shape[2]))
    figure, axes_list = panels(len(sheets), 3, 0.8 + 0.5 * means.shape[1], width)
    low, high = np.nanmin(means), np.nanmax(means)
    for axes, value, sheet_means in zip(axes_list, sheets, means, strict=True):
        mesh = annotated(axes, sheet_means, "viridis", low - 1e-6, high + 1e-6)
        for top, left in np.argwhere(sheet_means >= high - 1e-9) - 0.5:
            axes.add_patch(Rectangle((left, top), 1, 1, fill=False, linewidth=1.6, clip_on=False))
        name_ticks(axes.yaxis, levels[rows])
        name_ticks(axes.xaxis, levels[columns], room=36)
        axes.set(xlabel=_axis_name(columns), ylabel=_axis_name(rows) * (axes in axes_list[::3]))
        axes.set_title(f"{_axis_name(others[0])} = {value}" if others else "")
    figure.colorbar(mesh, ax=axes_list, label="Test accuracy (%)", aspect=14, pad=0.02)
    caption = "Mean test accuracy over subjects. The framed cell is the best on test data"
    if block.pick:
        caption += (
            f" ({high:.1f} %); picking on validation gives {block.pick.accuracy.mean():.1f} %"
        )
    caption += f". The colours span {high - low:.1f} points."
    return Plot(figure, caption, marks_of(block.results))


def _axis_name(key: str) -> str:
    losses = {"β1": " (reconstruction)", "β2": " (metric)", "β3": " (classification)"}
    return short_key(key) + losses.get(short_key(key), "")


def annotated(axes: Axes, values: np.ndarray, cmap: str, low: float, high: float) -> QuadMesh:
    """A matrix as coloured cells that state their values; NaN is left blank."""
    edges = [np.arange(size + 1) - 0.5 for size in values.shape[::-1]]
    mesh = axes.pcolormesh(*edges, values, cmap=cmap, vmin=low, vmax=high, edgecolor="white")
    mesh.set_linewidth(0.5)
    for (row, column), value in np.ndenumerate(values):
        if np.isfinite(value) and max(values.shape) <= 15:
            dark = np.dot(mesh.cmap(mesh.norm(value))[:3], [0.3, 0.59, 0.11]) < 0.52
            ink = "white" if dark else "black"
            axes.text(column, row, f"{value:.1f}", ha="center", va="center", color=ink, size=7.5)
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
    return Plot(figure, "Confusion on test trials, averaged over subjects.", result.marks)
