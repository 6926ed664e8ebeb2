"""Figures of what a model learned: its learning curves, branch weights and spatial filters."""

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
from mibench.models.classical import Classical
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
)
from mibench.report.wording import counted

MOST_FILTERS = 6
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
        "Each source subject's share of each target's prediction. A blank cell is the target "
        "itself, or a pruned branch."
    )
    return Plot(figure, caption, example.result.marks)


def scalp_maps(example: Example) -> Plot | None:
    ch_names = example.decoder.shape.ch_names
    filters, remark = spatial_filters(example.decoder.members[0].model, len(ch_names))
    if not filters:
        return None
    places = electrode_places(ch_names)
    known = np.isfinite(places[:, 0])
    if known.sum() < 2:
        raise Missing("Fewer than two channels have names of the 10-05 system.")
    figure, axes_list = panels(len(filters), 3, 1.95, 0.8 + 1.7 * min(len(filters), 3))
    colours = ScalarMappable(Normalize(-1, 1), "RdBu_r")
    names = [_electrode_name(name) for name in np.array(ch_names)[known]]
    for axes, (title, weights) in zip(axes_list, filters.items(), strict=True):
        peak = weights[np.abs(weights).argmax()] or 1
        _draw_head(axes, names, places[known], weights[known] / peak, colours)
        axes.set_title(title)
    figure.colorbar(colours, ax=axes_list, label="Weight", ticks=[-1, 0, 1], shrink=0.5, aspect=14)
    caption = (
        f"Spatial filters of {example.origin}, each divided by its largest weight. {remark} A "
        "filter also cancels noise, so a large weight need not lie over a source."
    )
    if not known.all():
        caption += f" Left out for an unknown position: {counted((~known).sum(), 'channel')}."
    return Plot(figure, caption, example.result.marks)


def spatial_filters(model: Any, n_chans: int) -> tuple[dict[str, np.ndarray], str]:
    """Some filters (n_chans,) by title, and a sentence on which; none if the model has none."""
    if "filters" in getattr(model, "state", {}):
        bank, filters = model.state["filters"], {}
        for index in model.state["selected"][:MOST_FILTERS]:
            band, number = divmod(int(index), bank.shape[1])
            edges = ", {:g}-{:g} Hz".format(*model.bands[band]) if model.bands else ""
            filters[f"CSP {number + 1}{edges}"] = bank[band, number]
        return filters, f"Shown: {len(filters)} of {len(model.state['selected'])} in use."
    if (kernels := _first_spatial_layer(model, n_chans)) is None:
        return {}, ""
    shown = np.unique(np.linspace(0, len(kernels) - 1, MOST_FILTERS).round().astype(int))
    filters = {f"Filter {i + 1}": np.linalg.svd(kernels[i], False)[0][:, 0] for i in shown}
    remark = f"Shown: {len(filters)} of {len(kernels)}, evenly spaced"
    if kernels.shape[2] > 1:
        remark += ", by their leading singular vectors"
    return filters, f"{remark}."


def _first_spatial_layer(model: Any, n_chans: int) -> np.ndarray | None:
    """Its weights as (n_filters, n_chans, n_other), the last axis being maps or time."""
    if isinstance(model, Classical):
        return None
    from torch import nn

    from mibench.layers import SpatialConv

    for layer in model.base.modules():
        if isinstance(layer, SpatialConv):
            return layer.weight.detach()[..., 0].mT.numpy()
    first = model.base[0] if isinstance(model.base, nn.Sequential) else None
    if isinstance(first, nn.Conv1d) and first.weight.shape[1] == n_chans:
        return first.weight.detach().numpy()
    return None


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


def _draw_head(
    axes: Axes, names: list[str], places: np.ndarray, values: np.ndarray, colours: ScalarMappable
) -> None:
    from scipy.interpolate import griddata

    scale: dict[str, Any] = {"cmap": colours.cmap, "norm": colours.norm}
    if len(places) >= LEAST_TO_INTERPOLATE and np.linalg.matrix_rank(places - places[0], 1e-3) == 2:
        # Only between the electrodes: beyond them nothing was measured.
        x, y = np.meshgrid(*np.linspace(places.min(0), places.max(0), 120).T)
        surface = griddata(places, values, (x, y), "cubic").clip(-1, 1)
        axes.contourf(x, y, surface, np.linspace(-1, 1, 22), **scale).set_edgecolor("face")
        axes.scatter(places[:, 0], places[:, 1], s=3, color="black", linewidths=0)
    else:
        axes.scatter(
            places[:, 0], places[:, 1], s=190, c=values, edgecolor="0.3", linewidths=0.4, **scale
        )
        for name, (left, up), value in zip(names, places, values, strict=True):
            ink = "white" if abs(value) > 0.6 else "black"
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
        choice = "the dotted line is the epoch that validation chose"
    caption = f"Learning curves of {example.origin}; {choice}."
    if len(tables) > 1:
        caption += f" Faint curves are {counted(len(tables) - 1, 'other fold')}."
    if len(stages) > 1:
        caption += f" The stages {', '.join(stages)} follow each other."
    return Plot(figure, caption, example.result.marks)


def _epochs(history: pd.DataFrame) -> np.ndarray:
    """Counted on through the stages."""
    return np.arange(1, len(history) + 1)
