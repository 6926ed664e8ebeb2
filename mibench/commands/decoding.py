"""What `predict`, `replay` and `live` share: a decoder, its reference, and recordings."""

from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import TYPE_CHECKING

from mibench.arguments import add_config_dir, user_path
from mibench.errors import MibenchError

if TYPE_CHECKING:
    from mibench.data.files import Files
    from mibench.data.source import Recording
    from mibench.decoder import Decoder


def add_decoder(parser: ArgumentParser) -> None:
    parser.add_argument("decoder", type=user_path, help="a decoder's or a fold's folder")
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
        help="the files of one session, and any dataset.KEY=VALUE that dataset=files would need",
    )


def add_step(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--step",
        type=float,
        default=0.1,
        metavar="SECONDS",
        help="between predictions (default: 0.1)",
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
            f"--reference {file.name} is also decoded, so the alignment would look ahead. Give a "
            "recording that was made before."
        )
    return decoder.with_reference(calibration)


def check_positive(arguments: Namespace, *names: str) -> None:
    for name in names:
        if (value := getattr(arguments, name)) is not None and not 0 < value < float("inf"):
            option = name.replace("_", "-")
            raise MibenchError(f"--{option} {value:g} is not valid. Give a time above 0 seconds.")
