"""Command-line arguments that several commands share."""

from argparse import ArgumentParser
from pathlib import Path


def user_path(text: str) -> Path:
    return Path(text).expanduser().absolute()


def add_overrides(parser: ArgumentParser) -> None:
    parser.add_argument(
        "overrides",
        nargs="*",
        metavar="KEY=VALUE",
        help="settings to change, such as model=eegnet or trainer.lr=0.01",
    )
    parser.add_argument(
        "-m",
        "--multirun",
        action="store_true",
        help="run every combination of values given as KEY=A,B,C",
    )
    add_config_dir(parser)
    parser.add_argument(
        "-cn", "--config-name", metavar="NAME", help="start from the file NAME.yaml in --config-dir"
    )


def config_name_override(name: str) -> str:
    """`--config-name` as an override, so that it goes wherever the others do."""
    return f"hydra.job.config_name={name}"


def add_output_dir(parser: ArgumentParser) -> None:
    parser.add_argument(
        "output_dir",
        nargs="?",
        default="outputs",
        type=user_path,
        help="the output folder of a study (default: outputs)",
    )


def add_config_dir(parser: ArgumentParser) -> None:
    parser.add_argument(
        "-cd",
        "--config-dir",
        "--config",
        type=user_path,
        metavar="DIR",
        help="a folder with your own YAML files and Python modules",
    )
