"""`mibench predict`, `replay` and `export`, and what they share with `live`: opening a decoder."""

import math
import sys
from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import TYPE_CHECKING

from mibench.arguments import add_config_dir, user_path
from mibench.errors import MibenchError

if TYPE_CHECKING:
    from mibench.data.files import Files
    from mibench.data.source import Recording
    from mibench.decoder import Decoder
    from mibench.deploy.replay import Replay


def add_decoder(parser: ArgumentParser) -> None:
    parser.add_argument("decoder", type=user_path, help="the folder of a decoder or of a fold")
    parser.add_argument(
        "--reference",
        metavar="FILE",
        help="a calibration recording from which the running alignment starts, or `none` "
        "(default: the decoder's own reference)",
    )
    add_config_dir(parser)


def add_recordings(parser: ArgumentParser) -> None:
    parser.add_argument(
        "inputs",
        nargs="+",
        metavar="RECORDING",
        help="the files of one session, and any dataset.KEY=VALUE that is needed to read them",
    )


def add_step(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--step",
        type=float,
        default=0.1,
        metavar="SECONDS",
        help="the time between two predictions (default: 0.1)",
    )


def is_setting(text: str) -> bool:
    return text.startswith("dataset.") and "=" in text


def split_inputs(inputs: list[str]) -> tuple[list[Path], list[str]]:
    """The files, which exist, and the `dataset.` settings."""
    overrides = [text for text in inputs if is_setting(text)]
    files = [user_path(text) for text in inputs if text not in overrides]
    remedy = "Give files, and settings as dataset.KEY=VALUE."
    if not files:
        raise MibenchError(f"A recording is missing. {remedy}")
    for file in files:
        if not file.exists():
            raise MibenchError(f"{file} is missing. {remedy}")
    return files, overrides


def file_reader(overrides: list[str], config_dir: Path | None) -> "Files":
    from mibench.config import load_config
    from mibench.data.files import Files
    from mibench.data.source import make_source

    config = load_config(["dataset=files", "dataset.path=.", *overrides], config_dir)
    source = make_source(config.dataset)
    assert isinstance(source, Files)
    return source


def open_decoder(arguments: Namespace, source: "Files", scored: list["Recording"]) -> "Decoder":
    """The decoder with its `--reference`, which may not be among the `scored` recordings."""
    from mibench.data.identity import fingerprint
    from mibench.decoder import Decoder

    decoder = Decoder.load(arguments.decoder)
    if arguments.reference is None:
        return decoder
    if arguments.reference == "none":
        return decoder.with_reference(None)
    if not (file := user_path(arguments.reference)).exists():
        raise MibenchError(f"--reference {file} is missing. Give a recording, or none.")
    calibration = source.read_recording(file)
    if fingerprint(calibration.signals) in {fingerprint(each.signals) for each in scored}:
        raise MibenchError(
            f"--reference {file.name} is also decoded, so the alignment would use future data. "
            "Give an earlier recording."
        )
    return decoder.with_reference(calibration)


def check_positive(arguments: Namespace, *names: str) -> None:
    for name in names:
        if (value := getattr(arguments, name)) is not None and not 0 < value < float("inf"):
            option = name.replace("_", "-")
            raise MibenchError(f"--{option} {value:g} is not valid. Give a time above 0 seconds.")


def add_predict_arguments(parser: ArgumentParser) -> None:
    add_decoder(parser)
    add_recordings(parser)
    parser.add_argument(
        "--step",
        type=float,
        metavar="SECONDS",
        help="predict a sliding window at this interval, instead of the trials",
    )
    parser.add_argument(
        "--online", action="store_true", help="use no later trial for a prediction, as in live use"
    )
    parser.add_argument(
        "--to", type=user_path, metavar="FILE", help="the file to write (default: standard output)"
    )


def run_predict(arguments: Namespace) -> None:
    """`mibench predict DECODER RECORDING... [dataset.KEY=VALUE...]`."""
    from mibench.csv_files import to_csv, write_csv
    from mibench.deploy.predict import predict_recordings

    files, overrides = split_inputs(arguments.inputs)
    check_positive(arguments, "step")
    if arguments.reference and not arguments.online:
        raise MibenchError("--reference starts a running alignment. Add --online.")
    if arguments.to in files or (
        arguments.reference and arguments.to == user_path(arguments.reference)
    ):
        raise MibenchError(f"--to would overwrite the recording {arguments.to}. Give another name.")
    source = file_reader(overrides, arguments.config_dir)
    recordings = [source.read_recording(file) for file in files]
    decoder = open_decoder(arguments, source, recordings)
    if source.events and not (arguments.step or any(len(each.labels) for each in recordings)):
        found = " ".join(dict.fromkeys(note for each in recordings for note in each.notes))
        raise MibenchError(
            f"No recording has an event of dataset.events. Name the files' own events, or leave "
            f"the setting out and give --step. {found}"
        )
    table, notes = predict_recordings(decoder, recordings, arguments.step, arguments.online)
    for note in notes:
        print(f"Note: {note}", file=sys.stderr)
    if arguments.to:
        write_csv(arguments.to, table)
        print(f"Wrote {len(table)} predictions to {arguments.to}")
    else:
        print(to_csv(table), end="")


def add_replay_arguments(parser: ArgumentParser) -> None:
    add_decoder(parser)
    add_recordings(parser)
    add_step(parser)
    add = parser.add_argument
    add(
        "--threshold",
        type=float,
        default=0.7,
        metavar="P",
        help="the probability that a class must reach to be activated (default: 0.7)",
    )
    add(
        "--dwell",
        type=float,
        default=0.5,
        metavar="SECONDS",
        help="how long a class must stay at or above the threshold (default: 0.5)",
    )
    add(
        "--limit",
        type=float,
        metavar="SECONDS",
        help="how long after a cue an activation counts as the answer to it (default: the end of "
        "the decoder's window plus --dwell)",
    )
    add(
        "--rest",
        metavar="CLASS",
        help="a class that means 'do nothing'; its activations never count as false",
    )
    add(
        "--align-by",
        choices=["signal", "cues"],
        help="what the running alignment learns from: the whole signal, as in `live` (default), "
        "or the trials at the cues, as in `predict --online`",
    )
    add(
        "--to",
        type=user_path,
        metavar="FOLDER",
        help="the folder to write to (default: RECORDING_replay in the current folder)",
    )


def run_replay(arguments: Namespace) -> None:
    """`mibench replay DECODER RECORDING... [dataset.KEY=VALUE...]`."""
    from mibench.data.stream import AlignBy
    from mibench.deploy.replay import Rule, replay
    from mibench.terminal import say, show_notes, show_table

    files, overrides = split_inputs(arguments.inputs)
    check_positive(arguments, "step", "limit")
    if not 0 < arguments.threshold <= 1:
        raise MibenchError(f"--threshold {arguments.threshold:g} is not valid. Give 0 < P ≤ 1.")
    if not 0 <= arguments.dwell < math.inf:
        raise MibenchError(f"--dwell {arguments.dwell:g} is not valid. Give 0 seconds or more.")
    source = file_reader(overrides, arguments.config_dir)
    recordings = [source.read_recording(file) for file in files]
    decoder = open_decoder(arguments, source, recordings)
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
        say(f"Note on these scores: {'; '.join(result.marks)}.", "yellow")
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
            "False activations per minute",
            shown("false_activations_per_minute", "{:.1f}"),
            f"{found['n_false_activations']} in {60 * found['minutes_between_trials']:.0f} s "
            "between trials",
        ),
        (
            "Information transfer rate",
            shown("bits_per_minute", "{:.2f} bits/min"),
            shown("bits_per_decision", "{:.2f} bits per decision, including pauses"),
        ),
    ]


def add_export_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("decoder", type=user_path, help="the folder of a decoder or of a fold")
    parser.add_argument(
        "--to",
        type=user_path,
        metavar="FILE",
        help="the file to write (default: DECODER/model.onnx)",
    )
    parser.add_argument(
        "--sfreq",
        type=float,
        metavar="HZ",
        help="the sampling rate of the raw input (default: that of the training recordings)",
    )
    add_config_dir(parser)


def run_export(arguments: Namespace) -> None:
    """`mibench export DECODER`."""
    from mibench.config import add_user_folder
    from mibench.decoder import Decoder
    from mibench.deploy.export import arrays_path, export_onnx
    from mibench.terminal import say

    if arguments.config_dir:
        add_user_folder(arguments.config_dir)
    decoder = Decoder.load(arguments.decoder)
    path = arguments.to or arguments.decoder / "model.onnx"
    steps, difference = export_onnx(decoder, path, arguments.sfreq)
    say(f"Wrote {path}, and the filter and a test vector to {arrays_path(path)}.", "bold")
    say(f"From raw trials, these steps and the model agree with the decoder to {difference:.0e}:")
    for number, step in enumerate(steps, start=1):
        say(f"  {number}. {step}")
    say(f"The output `probabilities` has the columns {', '.join(decoder.classes)}.")
    say("To test your program, give it the trials `raw` and compare with `probabilities`.")
