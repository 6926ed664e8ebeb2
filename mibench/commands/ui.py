"""`mibench ui [OUTPUT_DIR]`."""

from argparse import ArgumentParser, Namespace

from mibench.arguments import user_path


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("output_dir", nargs="?", default="outputs", type=user_path)
    parser.add_argument("--port", type=int, default=5000, help="0 takes any free one")


def run(arguments: Namespace) -> None:
    from mibench.tracking import serve_ui

    serve_ui(arguments.output_dir, arguments.port)
