"""`mibench predict DECODER RECORDING... [dataset.KEY=VALUE...]`."""

import sys
from argparse import ArgumentParser, Namespace

from mibench.arguments import add_config_dir, user_path
from mibench.errors import MibenchError


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("decoder", type=user_path, help="a decoder's or a fold's folder")
    parser.add_argument(
        "inputs",
        nargs="+",
        metavar="RECORDING",
        help="the files of one session, and any dataset.KEY=VALUE that dataset=files would need",
    )
    parser.add_argument(
        "--step", type=float, metavar="SECONDS", help="slide a window, events or not"
    )
    parser.add_argument("--to", type=user_path, metavar="FILE", help="default: standard output")
    add_config_dir(parser)


def run(arguments: Namespace) -> None:
    from mibench.config import load_config
    from mibench.csv_files import to_csv, write_csv
    from mibench.data.files import Files
    from mibench.data.source import make_source
    from mibench.decoder import Decoder
    from mibench.deploy.predict import predict_recordings

    overrides = [text for text in arguments.inputs if text.startswith("dataset.") and "=" in text]
    files = [user_path(text) for text in arguments.inputs if text not in overrides]
    if missing := [file for file in files if not file.exists()] if files else ["A recording"]:
        raise MibenchError(
            f"{missing[0]} is missing. Give files, and settings as dataset.KEY=VALUE."
        )
    if arguments.step is not None and not arguments.step > 0:
        raise MibenchError(f"--step {arguments.step:g} is not valid. Give a time above 0 seconds.")
    if arguments.to in files:
        raise MibenchError(f"--to would overwrite the recording {arguments.to}. Give another name.")
    config = load_config(["dataset=files", "dataset.path=.", *overrides], arguments.config_dir)
    source = make_source(config.dataset)
    assert isinstance(source, Files)
    decoder = Decoder.load(arguments.decoder)
    recordings = [source.read_recording(file) for file in files]
    if source.events and not (arguments.step or any(len(each.labels) for each in recordings)):
        found = " ".join(dict.fromkeys(note for each in recordings for note in each.notes))
        raise MibenchError(
            f"No recording has an event of dataset.events. Name the files' own events, or leave "
            f"the setting out and give --step. {found}"
        )
    table, notes = predict_recordings(decoder, recordings, arguments.step)
    for note in notes:
        print(f"Note: {note}", file=sys.stderr)
    if arguments.to:
        write_csv(arguments.to, table)
        print(f"Wrote {len(table)} predictions to {arguments.to}")
    else:
        print(to_csv(table), end="")
