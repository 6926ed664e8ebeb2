"""`mibench export DECODER`."""

from argparse import ArgumentParser, Namespace

from mibench.arguments import add_config_dir, user_path


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("decoder", type=user_path, help="a decoder's or a fold's folder")
    parser.add_argument("--to", type=user_path, metavar="FILE", help="default: DECODER/model.onnx")
    parser.add_argument(
        "--sfreq", type=float, metavar="HZ", help="of the raw trials; default: the training data's"
    )
    add_config_dir(parser)


def run(arguments: Namespace) -> None:
    from mibench.config import add_user_folder
    from mibench.decoder import Decoder
    from mibench.deploy.export import arrays_path, export_onnx
    from mibench.terminal import say

    if arguments.config_dir:
        add_user_folder(arguments.config_dir)
    decoder, path = (
        Decoder.load(arguments.decoder),
        arguments.to or arguments.decoder / "model.onnx",
    )
    steps, difference = export_onnx(decoder, path, arguments.sfreq)
    say(f"Wrote {path}, and the filter and a test vector to {arrays_path(path)}.", "bold")
    say(f"From raw trials, these steps and the model agree with the decoder to {difference:.0e}:")
    for number, step in enumerate(steps, start=1):
        say(f"  {number}. {step}")
    say(f"The output `probabilities` has the columns {', '.join(decoder.classes)}.")
    say("To test your program, give it the trials `raw` and compare with `probabilities`.")
