"""Learning curves."""

from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd

from mibench.csv_files import read_csv
from mibench.report.figures.example import Example
from mibench.report.figures.style import BLUE, ORANGE, WIDTH, Plot, colour, panels
from mibench.report.wording import counted

MOST_FOLDS = 12
DASHES = ("-", "--", "-.")


class Curve(NamedTuple):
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
    training, validation = Curve("training", BLUE), Curve("validation", ORANGE)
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
            f"weight_{name}": Curve(f"{name} weight", colour(index + 2), DASHES[index % 3])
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
