"""`mibench explain [OVERRIDES]`: finish the run if need be, then show what its decoders used."""

import math
from argparse import Namespace
from pathlib import Path
from typing import TYPE_CHECKING

from mibench.arguments import add_overrides
from mibench.commands.train import examined_cells

if TYPE_CHECKING:
    from mibench.report._explanation import Explanation
    from mibench.runs.store import StoredRun

MOST_ROWS = 10  # of channels, on the terminal

add_explain_arguments = add_overrides


def run_explain(arguments: Namespace) -> None:
    for _, run, stored in examined_cells(arguments, "Explanation"):
        from mibench.audit._importance import explain_run
        from mibench.terminal import say, show_notes

        explanation = explain_run(run)
        _show_importance(explanation)
        files = [run.folder / "importance.csv", *_show_selection(stored, explanation)]
        files += _draw(stored, explanation)
        show_notes([explanation.needs_new_data])
        say("\n".join(["Files:", *(f"  {file}" for file in files)]), "dim")


def _show_importance(explanation: "Explanation") -> None:
    from mibench.terminal import say, show_table

    channels = explanation.of_kind("channel").sort_values("mean", ascending=False, kind="stable")
    tables = {
        "Channel": channels[:MOST_ROWS],
        "Band": explanation.of_kind("band"),
        "Time window": explanation.of_kind("time"),
    }
    n_columns = 4 if explanation.n_subjects > 1 else 2
    for title, table in tables.items():
        rows = [
            [name, f"{100 * mean:z.1f}", _interval(low, high), f"{p:.4f}"]
            for name, mean, low, high, p in table.itertuples()
        ]
        header = [f"{title} removed", "Points lost", "95 % interval", "p (Holm)"]
        show_table(header[:n_columns], [row[:n_columns] for row in rows])
    say(explanation.how_tested)
    if len(channels) > MOST_ROWS:
        say(f"These are the {MOST_ROWS} most important of {len(channels)} channels.")


def _show_selection(stored: "StoredRun", explanation: "Explanation") -> list[Path]:
    from mibench.csv_files import write_csv
    from mibench.report._explanation import selection_counts
    from mibench.terminal import say

    if (counts := selection_counts(stored, explanation.folds)) is None:
        return []
    n_folds, file = len(explanation.folds), stored.folder / "selected_channels.csv"
    table = counts.rename_axis("name").reset_index(name="n_selected").assign(n_folds=n_folds)
    write_csv(file, table)
    ranked = counts[counts > 0].sort_values(ascending=False, kind="stable")
    listed = ", ".join(f"{name} ({count})" for name, count in ranked.items())
    say(f"Selected channels, and in how many of {n_folds} folds: {listed}.")
    return [file]


def _draw(stored: "StoredRun", explanation: "Explanation") -> list[Path]:
    """Write each figure with its caption, and the patterns' table. Returns the files to name."""
    from mibench.csv_files import write_csv
    from mibench.report.figures._importance import explanation_figures
    from mibench.report.figures._patterns import class_patterns
    from mibench.report.figures.example import Example
    from mibench.report.figures.style import Missing, Plot, paper_style
    from mibench.report.figures.weights import pattern_maps
    from mibench.report.results import Result
    from mibench.storage import write_text
    from mibench.terminal import show_notes

    files, example = [], Example(Result.of("", [stored], explanation.folds))

    def patterns() -> Plot:
        if (found := class_patterns(example)) is None:
            raise Missing("The model declares no linear spatial filters.")
        files.append(stored.folder / "patterns.csv")
        write_csv(files[-1], found.table.reset_index(allow_duplicates=True))
        return pattern_maps(found, example)

    figures = {"activation patterns": patterns} | explanation_figures(stored, explanation)
    with paper_style():
        for kind, draw in figures.items():
            stem = stored.folder / "figures" / kind.replace(" ", "_")
            try:
                if plot := draw():
                    files.append(plot.save(stem, ["png", "pdf"])[0])
                    write_text(stem.with_suffix(".txt"), f"{plot.caption}\n")
            except Missing as reason:
                show_notes([f"No figure of the {kind}. {reason}"])
    return files


def _interval(low: float, high: float) -> str:
    return "none: all equal" if math.isnan(low) else f"{100 * low:z.1f} to {100 * high:z.1f}"
