"""Figures of what a model learned: its learning curves, branch weights and activation patterns."""

from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.patches import Circle

from mibench.csv_files import read_csv
from mibench.data.channels import canonical
from mibench.report.figures._patterns import Patterns, class_patterns, common_pattern
from mibench.report.figures.example import Example
from mibench.report.figures.scores import annotated
from mibench.report.figures.style import (
    BLUE,
    ORANGE,
    WIDTH,
    Missing,
    Plot,
    colour,
    name_ticks,
    panels,
    wrapped,
)
from mibench.report.results import is_ensemble
from mibench.report.wording import counted

LEAST_TO_INTERPOLATE = 12  # electrodes
MOST_FOLDS = 12
DASHES = ("-", "--", "-.")


def branch_weights(example: Example) -> Plot | None:
    if not example.declares("branch weights", "branch_weights"):
        return None
    subjects, first_folds = list(example.run.info["folds"]), dict(reversed(example.run.finished))
    targets = [subject for subject in subjects if subject in first_folds]
    shares = np.full((len(targets), len(subjects)), np.nan)
    for row, target in enumerate(targets):
        decoder = example.load((target, first_folds[target]))
        network: Any = decoder.members[0].model
        for domain, share in network.branch_weights().items():
            shares[row, subjects.index(decoder.sources[domain])] = 100 * share
    size = [min(margin + 0.37 * n, 7) for margin, n in zip((0.9, 1.6), shares.shape, strict=True)]
    figure, (axes,) = panels(1, 1, *size)
    mesh = annotated(axes, shares, "Blues", 0, np.nanmax(shares))
    name_ticks(axes.xaxis, subjects, room=min(5 * len(subjects), 80))
    name_ticks(axes.yaxis, targets)
    axes.set(xlabel="Source subject", ylabel="Target subject")
    figure.colorbar(mesh, label="Branch weight (%)")
    caption = (
        "How much each source subject contributes to the prediction for each tested subject. A "
        "blank cell is the tested subject itself, or a pruned branch."
    )
    return Plot(figure, caption, example.result.marks)


def scalp_maps(example: Example) -> Plot | None:
    patterns = class_patterns(example)
    return pattern_maps(patterns, example) if patterns else None


def pattern_maps(patterns: Patterns, example: Example) -> Plot:
    ch_names = list(patterns.table.columns)
    if not can_draw_head(ch_names):
        raise Missing("Fewer than two channels have names of the 10-05 system.")
    classes = patterns.table.groupby("label", sort=False)
    figure, axes_list = panels(len(classes), 4, 2.5, min(0.8 + 2.1 * len(classes), WIDTH))
    colours = ScalarMappable(Normalize(-1, 1), "RdBu_r")
    for axes, (label, own) in zip(axes_list, classes, strict=True):
        common, share = common_pattern(own.to_numpy())
        draw_head(axes, pd.Series(common / common.max(), ch_names), colours)
        agreement = f", {100 * share:.0f} % shared" if len(own) > 1 else ""
        axes.set_title(f"{wrapped(str(label))}\n{counted(len(own), 'subject')}{agreement}")
    figure.colorbar(colours, ax=axes_list, label="Pattern", ticks=[-1, 0, 1], shrink=0.5, aspect=14)
    caption = (
        f"Activation patterns (Haufe et al. 2014) from {counted(patterns.n_folds, 'fold')}. Each "
        "fold gives the pattern of the spatial filter whose power falls most in that class's "
        "training trials, if any falls. A map is the first principal component of the subjects' "
        "patterns, with its peak at 1; its title gives the share of their variance that it "
        "explains. Every map is scaled to full colour, so a class without an effect of its own "
        "shows noise just as strongly. Suspect this if its share is low, or if fewer subjects "
        "give a pattern than for the other classes. With one subject, see whether the map "
        "recurs in another recording."
    )
    if is_ensemble(example.run):
        caption += " The filters are those of the ensemble's first member."
    return Plot(figure, caption + unplaced_remark(ch_names), example.result.marks)


def electrode_places(ch_names: list[str]) -> np.ndarray:
    """(n_chans, 2) as seen from above with the nose up, Fpz and T7 at radius 1; NaN if unknown."""
    from mne.channels import get_builtin_montages, make_standard_montage

    offered = get_builtin_montages()  # MNE has renamed its montages
    montage = make_standard_montage(
        next(name for name in ("spherical_1005", "standard_1005") if name in offered)
    )
    sites = {canonical(name): site for name, site in montage.get_positions()["ch_pos"].items()}
    x, y, z = np.array([sites.get(canonical(name), [np.nan] * 3) for name in ch_names]).T
    radius, angle = np.arctan2(np.hypot(x, y), z) / (0.4 * np.pi), np.arctan2(y, x)
    return np.column_stack([radius * np.cos(angle), radius * np.sin(angle)])


def _electrode_name(ch_name: str) -> str:
    """`EEG FPZ-REF` as Fpz."""
    return canonical(ch_name).replace("FP", "Fp").replace("Z", "z").replace("H", "h")


def _is_placed(ch_names: list[str]) -> np.ndarray:
    return np.isfinite(electrode_places(ch_names)[:, 0])


def can_draw_head(ch_names: list[str]) -> bool:
    return bool(_is_placed(ch_names).sum() >= 2)


def unplaced_remark(ch_names: list[str]) -> str:
    """For a map's caption, with a space before it."""
    count = int((~_is_placed(ch_names)).sum())
    return f" Not shown because the position is unknown: {counted(count, 'channel')}." * bool(count)


def draw_head(axes: Axes, by_channel: pd.Series, colours: ScalarMappable) -> None:
    from scipy.interpolate import RBFInterpolator
    from scipy.spatial import Delaunay

    placed = by_channel[_is_placed(list(by_channel.index))]
    names, values = list(map(_electrode_name, placed.index)), placed.to_numpy()
    places, (low, high) = electrode_places(list(placed.index)), colours.get_clim()
    scale: dict[str, Any] = {"cmap": colours.cmap, "norm": colours.norm}
    if len(places) >= LEAST_TO_INTERPOLATE and np.linalg.matrix_rank(places - places[0], 1e-3) == 2:
        # Only between the electrodes: beyond them nothing was measured.
        x, y = np.meshgrid(*np.linspace(places.min(0), places.max(0), 120).T)
        points = np.column_stack([x.ravel(), y.ravel()])
        spline = RBFInterpolator(places, values, smoothing=1e-9)(points).clip(low, high)
        surface = np.where(Delaunay(places).find_simplex(points) < 0, np.nan, spline)
        levels = np.linspace(low, high, 22)
        axes.contourf(x, y, surface.reshape(x.shape), levels, **scale).set_edgecolor("face")
        axes.scatter(places[:, 0], places[:, 1], s=3, color="black", linewidths=0)
    else:
        axes.scatter(
            places[:, 0], places[:, 1], s=190, c=values, edgecolor="0.3", linewidths=0.4, **scale
        )
        for name, (left, up), value in zip(names, places, values, strict=True):
            ink = "white" if abs(value) > 0.6 * high else "black"
            axes.text(left, up, name, ha="center", va="center_baseline", size=5.5, color=ink)
    axes.add_patch(Circle((0, 0), 1, fill=False, linewidth=0.8))
    axes.plot([-0.14, 0, 0.14], [0.99, 1.14, 0.99], color="black", linewidth=0.8)
    reach = max(1.16, np.abs(places).max() + 0.1)
    axes.set(xlim=(-reach, reach), ylim=(-reach, reach), aspect="equal")
    axes.set_axis_off()


class LineStyle(NamedTuple):
    label: str
    ink: str
    dashes: str = "-"


def learning_curves(example: Example) -> Plot | None:
    """Single folds, since a mean over folds that stop early would show only the survivors."""
    run = example.run
    if not (run.fold_folder(*example.key) / "history.csv").exists():
        return None
    others = [key for key in run.finished if key != example.key]
    keys = [*others[:: len(others) // MOST_FOLDS + 1], example.key]
    tables = [read_csv(run.fold_folder(*key) / "history.csv") for key in keys]
    tables = [table[table["member"] == 0] for table in tables]
    shown = tables[-1]
    losses = [name.removeprefix("weight_") for name in shown if name.startswith("weight_")]
    training, validation = LineStyle("training", BLUE), LineStyle("validation", ORANGE)
    layout = {
        f"{name.capitalize()} loss": {f"train_{name}": training, f"val_{name}": validation}
        for name in losses
    }
    if "val_accuracy" in shown:
        layout["Validation accuracy"] = {"val_accuracy": validation}
    chooses = "val_accuracy" in shown and run.method.settings.get("trainer.monitor") != "last"
    if len(losses) > 1:
        # Dashes keep equal weights from hiding each other.
        layout["Loss weights"] = {
            f"weight_{name}": LineStyle(f"{name} weight", colour(index + 2), DASHES[index % 3])
            for index, name in enumerate(losses)
        }
    legend = {}
    n_columns = 2 if len(layout) == 4 else 3
    figure, axes_list = panels(len(layout), n_columns, 2.0, min(WIDTH, 3.5 * len(layout)))
    for axes, (title, curves) in zip(axes_list, layout.items(), strict=True):
        for table, (column, curve) in product(tables, curves.items()):
            if column not in table:  # as without validation trials
                continue
            width, alpha = (1.3, 1) if table is shown else (0.5, 0.25)
            style = curve.dashes if len(table) > 1 else "."  # one epoch makes no line
            (legend[curve.label],) = axes.plot(
                _epochs(table), table[column], style, color=curve.ink, lw=width, alpha=alpha
            )
        if chooses:
            for epoch in _epochs(shown)[shown["selected"] == 1]:
                axes.axvline(epoch, color="black", linestyle=":", linewidth=0.8)
        axes.set(title=title, xlabel="Epoch")
        axes.locator_params(axis="x", integer=True, nbins=5)
    figure.legend(legend.values(), legend, loc="outside upper center", ncols=len(legend))
    stages = list(dict.fromkeys(shown["stage"]))
    choice = "no epoch was chosen"
    if chooses:
        choice = "the dotted line is the epoch that was chosen on the validation trials"
    caption = f"Learning curves of {example.origin}; {choice}."
    if len(tables) > 1:
        caption += f" Faint curves are {counted(len(tables) - 1, 'other fold')}."
    if len(stages) > 1:
        caption += f" The stages {', '.join(stages)} follow each other."
    return Plot(figure, caption, example.result.marks)


def _epochs(history: pd.DataFrame) -> np.ndarray:
    """Counted on through the stages."""
    return np.arange(1, len(history) + 1)
