"""Test scores against the number of calibration trials."""

import math
from collections.abc import Sequence

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes

from mibench.report.calibration import CRITERION, Calibration, Curve
from mibench.report.figures.style import GREY, WIDTH, Palette, Plot, marks_of, panels, wrapped
from mibench.report.metrics import ACCURACY, Metric

MOST_PANELS = 8  # of single methods; more methods show only their means


def calibration_curves(
    calibration: Calibration, metric: Metric = ACCURACY, palette: Palette | None = None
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
    figure.supylabel(f"Test {metric.name}{metric.unit}")
    figure.legend(legend.values(), legend, loc="outside upper center", ncols=min(len(legend), 4))
    marks = marks_of(calibration.points)
    for curve in calibration.curves:
        marks += [f"unfinished, left out: {curve.label} at {size}" for size in curve.unfinished]
    return Plot(figure, caption, marks)


def _mean(
    axes: Axes, curve: Curve, metric: Metric, style: tuple[str, str], shift: float = 0
) -> Artist:
    means, (ink, shape) = curve.means(metric), style
    places = means.index + shift
    axes.vlines(places, means["low"], means["high"], ink, linewidth=1.2, zorder=3)
    return axes.plot(places, means["mean"], color=ink, marker=shape, ms=4, lw=1.6, zorder=4)[0]


def _levels(axes: Axes, calibration: Calibration) -> dict[str, Artist]:
    levels = {
        f"{CRITERION:g} %": (CRITERION, "--"),
        "mean chance bound": (calibration.points[0].chance.mean(skipna=False), ":"),
    }
    return {
        name: axes.axhline(level, color="black", linestyle=dashes, linewidth=0.8)
        for name, (level, dashes) in levels.items()
        if math.isfinite(level)  # too few test trials have no chance bound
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
