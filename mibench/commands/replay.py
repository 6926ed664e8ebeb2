"""`mibench replay DECODER RECORDING... [dataset.KEY=VALUE...]`."""

import math
from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import TYPE_CHECKING

from mibench.arguments import user_path
from mibench.commands import decoding
from mibench.errors import MibenchError

if TYPE_CHECKING:
    from mibench.deploy.replay import Replay


def add_arguments(parser: ArgumentParser) -> None:
    decoding.add_decoder(parser)
    decoding.add_recordings(parser)
    decoding.add_step(parser)
    add = parser.add_argument
    add("--threshold", type=float, default=0.7, metavar="P", help="to activate (default: 0.7)")
    add("--dwell", type=float, default=0.5, metavar="SECONDS", help="above it (default: 0.5)")
    add(
        "--limit",
        type=float,
        metavar="SECONDS",
        help="a trial's length from its cue (default: the window's end plus the dwell)",
    )
    add("--rest", metavar="CLASS", help="a class whose activations are never false")
    add(
        "--align-by",
        choices=["signal", "cues"],
        help="all the signal, as `live` does (default), or the trials, as `predict --online` does",
    )
    add("--to", type=user_path, metavar="FOLDER", help="default: <RECORDING>_replay, here")


def run(arguments: Namespace) -> None:
    from mibench.data.stream import AlignBy
    from mibench.deploy.replay import Rule, replay
    from mibench.terminal import say, show_notes, show_table

    files, overrides = decoding.split_inputs(arguments.inputs)
    decoding.check_positive(arguments, "step", "limit")
    if not 0 < arguments.threshold <= 1:
        raise MibenchError(f"--threshold {arguments.threshold:g} is not valid. Give 0 < P ≤ 1.")
    if not 0 <= arguments.dwell < math.inf:
        raise MibenchError(f"--dwell {arguments.dwell:g} is not valid. Give 0 seconds or more.")
    source = decoding.file_reader(overrides, arguments.config_dir)
    recordings = [source.read_recording(file) for file in files]
    decoder = decoding.open_decoder(arguments, source, recordings)
    if arguments.align_by and not decoder.preprocess.aligned:
        raise MibenchError("This decoder does not align its trials. Leave out --align-by.")
    limit = arguments.limit or decoder.preprocess.tmin + decoder.duration + arguments.dwell
    if limit <= 0:
        raise MibenchError("The decoder's window ends before the cue. Give --limit in seconds.")
    rule = Rule(arguments.step, arguments.threshold, arguments.dwell, limit, arguments.rest)
    align_by: AlignBy = arguments.align_by or "signal"
    result = replay(decoder, recordings, rule, align_by)
    folder = arguments.to or user_path(f"{files[0].stem}_replay")
    _save(result, folder, {"align_by": align_by, "reference": arguments.reference})
    show_notes(result.notes)
    show_table(["Measure", "Value", ""], _rows(result), left=3)
    if result.marks:
        say(f"These scores: {'; '.join(result.marks)}.", "yellow")
    say(f"Files: {folder}", "dim")


def _save(result: "Replay", folder: Path, settings: dict[str, str | None]) -> None:
    from dataclasses import asdict

    import pandas as pd

    from mibench.csv_files import write_csv
    from mibench.report.figures.replay import replay_plot
    from mibench.report.figures.style import paper_style

    described = asdict(result.courses[0].rule) | settings | {"marks": "; ".join(result.marks)}
    write_csv(folder / "summary.csv", pd.DataFrame([result.summary | described]))
    write_csv(folder / "accuracy.csv", result.curve)
    write_csv(folder / "decisions.csv", result.decisions)
    write_csv(folder / "predictions.csv", result.predictions)
    with paper_style():
        replay_plot(result).save(folder / "replay", ("svg", "pdf", "png"))


def _rows(result: "Replay") -> list[tuple[str, str, str]]:
    found, rule = result.summary, result.courses[0].rule

    def shown(name: str, form: str) -> str:
        return "none" if math.isnan(found[name]) else form.format(found[name])

    at_cues = f"Accuracy at {result.window_end:g} s"
    return [
        (f"{at_cues}, offline", shown("accuracy_offline", "{:.1%}"), "as `predict`"),
        (f"{at_cues}, online", shown("accuracy_online", "{:.1%}"), "as `predict --online`"),
        (f"{at_cues}, this stream", shown("accuracy_stream", "{:.1%}"), ""),
        (
            "Trials decided",
            f"{found['n_decided']} of {found['n_trials']}",
            f"{rule.threshold:g} held for {rule.dwell:g} s, within {rule.limit:g} s of the cue",
        ),
        ("Correct decisions", shown("decision_accuracy", "{:.1%}"), ""),
        ("Time to a decision", shown("time_to_decision", "{:.2f} s"), "median"),
        (
            "False activations a minute",
            shown("false_activations_per_minute", "{:.1f}"),
            f"{found['n_false_activations']} in {60 * found['minutes_between_trials']:.0f} s "
            "between trials",
        ),
        (
            "Information transfer rate",
            shown("bits_per_minute", "{:.2f} bits/min"),
            shown("bits_per_decision", "{:.2f} bits a decision, pauses counted"),
        ),
    ]
