"""Figures of what a run's decoders used: a scalp map, a spectrum and a time course."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize

from mibench.report._explanation import Explanation, selection_counts
from mibench.report.figures.style import BLUE, GREY, Plot, name_ticks, panels
from mibench.report.figures.weights import can_draw_head, draw_head, unplaced_remark
from mibench.report.wording import counted
from mibench.runs.scores import ALPHA
from mibench.runs.store import StoredRun

MOST_CHANNELS = 20  # that are listed beside a map
LOSS = "Loss of accuracy (points)"


def explanation_figures(
    run: StoredRun, explanation: Explanation
) -> dict[str, Callable[[], Plot | None]]:
    marks = run.marks_of(len(explanation.folds))
    return {
        "channel importance": partial(channel_importance, explanation, marks),
        "band importance": partial(span_importance, explanation, "band", marks),
        "time importance": partial(span_importance, explanation, "time", marks),
        "selected channels": partial(selected_channels, run, explanation, marks),
    }


def channel_importance(explanation: Explanation, marks: list[str]) -> Plot:
    summary = explanation.of_kind("channel")
    reach = max(100 * summary["mean"].abs().max(), 1)
    colours = ScalarMappable(Normalize(-reach, reach), "RdBu_r")
    axes, names, remark = _map_and_list(100 * summary["mean"], colours, LOSS)
    _draw_intervals(axes, explanation, "channel", names, np.arange(len(names)))
    caption = (
        f"{_caption(explanation, 'channel')} A decoder also needs channels that only cancel noise, "
        "and can do without one whose neighbours hold the same signal. Channels that you choose "
        f"from this map must be tested on new data.{remark}"
    )
    return Plot(axes.figure.figure, caption, marks)


def span_importance(explanation: Explanation, kind: str, marks: list[str]) -> Plot:
    names = list(explanation.of_kind(kind).index)
    spans = np.array([explanation.spans[name] for name in names])
    figure, (axes,) = panels(1, 1, 2.4, 4.6)
    edges = np.r_[spans[:, 0], spans[-1, 1]]
    means = 100 * explanation.of_kind(kind)["mean"]
    axes.stairs(means, edges, fill=True, color=BLUE, alpha=0.18)
    _draw_intervals(axes, explanation, kind, names, spans.mean(axis=1))
    axes.set_xlabel("Frequency (Hz)" if kind == "band" else "Time from the cue (s)")
    if len(edges) <= 14:
        axes.set_xticks(edges, [f"{edge:g}" for edge in edges])
    return Plot(figure, _caption(explanation, "band" if kind == "band" else "time window"), marks)


def selected_channels(run: StoredRun, explanation: Explanation, marks: list[str]) -> Plot | None:
    if (counts := selection_counts(run, explanation.folds)) is None:
        return None
    shares, label = 100 * counts / len(explanation.folds), "Selected (% of folds)"
    axes, names, remark = _map_and_list(shares, ScalarMappable(Normalize(0, 100), "Blues"), label)
    axes.bar(range(len(names)), shares[names], color=BLUE)
    axes.set_ylim(0, 100)
    caption = (
        f"How often each channel was selected in {counted(len(explanation.folds), 'fold')}. Each "
        f"fold selected on its own training trials.{remark}"
    )
    return Plot(axes.figure.figure, caption, marks)


def _map_and_list(
    values: pd.Series, colours: ScalarMappable, label: str
) -> tuple[Axes, list[str], str]:
    """Draw the map. Returns the axes beside it, the channels to list there, and what they omit."""
    names = list(values.sort_values(ascending=False, kind="stable").index[:MOST_CHANNELS])
    remark = "" if len(names) == len(values) else f" The {len(names)} highest are listed."
    if can_draw_head(list(values.index)):
        figure, (head, axes) = panels(2, 2, 2.7, width_ratios=[3, 4])
        draw_head(head, values, colours)
        figure.colorbar(colours, ax=head, label=label, location="left", shrink=0.7, aspect=18)
        remark += unplaced_remark(list(values.index))
    else:
        _, (axes,) = panels(1, 1, 2.7, 4.6)
        remark += " There is no map, since the channels lack names of the 10-05 system."
    name_ticks(axes.xaxis, names, room=50)
    axes.set_ylabel(label)
    return axes, names, remark


def _draw_intervals(
    axes: Axes, explanation: Explanation, kind: str, names: list[str], places: np.ndarray
) -> None:
    summary, table = explanation.of_kind(kind).loc[names], explanation.importance
    own = table[table["kind"] == kind].pivot(index="name", columns="subject", values="importance")
    beside = places + 0.2 * min(np.diff(places), default=1)
    axes.axhline(0, color="black", linewidth=0.6)
    if explanation.n_subjects > 1:
        axes.plot(beside, 100 * own.loc[names], ".", color=GREY, markersize=2, alpha=0.7)
    axes.vlines(places, 100 * summary["low"], 100 * summary["high"], color=BLUE)
    fill = [BLUE if p <= ALPHA else "white" for p in summary["p"]]
    axes.scatter(places, 100 * summary["mean"], 18, fill, edgecolors=BLUE, zorder=3)
    axes.set_ylabel(LOSS)


def _caption(explanation: Explanation, part: str) -> str:
    text = f"Test accuracy that is lost when one {part} is swapped with that of another trial."
    text += f" {explanation.how_tested}"
    if explanation.n_subjects > 1:
        text += (
            " Grey dots are subjects. A filled dot is a mean that differs from zero at the 5 % "
            f"level, with Holm's correction for all {part}s."
        )
    return text
