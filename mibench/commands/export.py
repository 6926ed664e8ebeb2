"""`mibench export DECODER`."""

from argparse import ArgumentParser, Namespace

from mibench.arguments import add_config_dir, user_path


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("decoder", type=user_path, help="a decoder's or a fold's folder")
    parser.add_argument("--to", type=user_path, metavar="FILE", help="default: DECODER/model.onnx")
    add_config_dir(parser)


def run(arguments: Namespace) -> None:
    from mibench.config import add_user_folder
    from mibench.decoder import Decoder
    from mibench.deploy.export import export_onnx
    from mibench.terminal import say

    if arguments.config_dir:
        add_user_folder(arguments.config_dir)
    decoder, path = (
        Decoder.load(arguments.decoder),
        arguments.to or arguments.decoder / "model.onnx",
    )
    steps, difference = export_onnx(decoder, path)
    say(f"Wrote {path}; ONNX Runtime agrees with the decoder to {difference:.0e}.", "bold")
    say("Prepare each trial on its own:")
    for number, step in enumerate(steps, start=1):
        say(f"  {number}. {step}")
    say(f"The output `probabilities` has the columns {', '.join(decoder.classes)}.")
