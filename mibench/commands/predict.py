"""`mibench predict DECODER RECORDING... [dataset.KEY=VALUE...]`."""

import sys
from argparse import ArgumentParser, Namespace

from mibench.arguments import user_path
from mibench.commands import decoding
from mibench.errors import MibenchError


def add_arguments(parser: ArgumentParser) -> None:
    decoding.add_decoder(parser)
    decoding.add_recordings(parser)
    parser.add_argument(
        "--step", type=float, metavar="SECONDS", help="slide a window, events or not"
    )
    parser.add_argument(
        "--online", action="store_true", help="align as a stream does, and never look ahead"
    )
    parser.add_argument("--to", type=user_path, metavar="FILE", help="default: standard output")


def run(arguments: Namespace) -> None:
    from mibench.csv_files import to_csv, write_csv
    from mibench.deploy.predict import predict_recordings

    files, overrides = decoding.split_inputs(arguments.inputs)
    decoding.check_positive(arguments, "step")
    if arguments.reference and not arguments.online:
        raise MibenchError("--reference starts a running alignment. Add --online.")
    if arguments.to in files or (
        arguments.reference and arguments.to == user_path(arguments.reference)
    ):
        raise MibenchError(f"--to would overwrite the recording {arguments.to}. Give another name.")
    source = decoding.file_reader(overrides, arguments.config_dir)
    recordings = [source.read_recording(file) for file in files]
    decoder = decoding.open_decoder(arguments, source, recordings)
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
