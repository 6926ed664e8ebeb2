"""`mibench ui [OUTPUT_DIR]`."""

import socket
from argparse import ArgumentParser, Namespace

from mibench.cli import user_path
from mibench.errors import MibenchError


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("output_dir", nargs="?", default="outputs", type=user_path)
    parser.add_argument("--port", type=int, default=5000)


def run(arguments: Namespace) -> None:
    from mibench.tracking import serve_ui

    try:
        socket.create_server(("127.0.0.1", arguments.port)).close()
    except (OSError, OverflowError) as error:
        raise MibenchError(
            f"Port {arguments.port} is not free. Give another with --port."
        ) from error
    serve_ui(arguments.output_dir, arguments.port)
