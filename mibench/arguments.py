"""Command-line arguments that several commands share."""

from argparse import ArgumentParser
from pathlib import Path


def user_path(text: str) -> Path:
    return Path(text).expanduser().absolute()


def add_overrides(parser: ArgumentParser) -> None:
    parser.add_argument("overrides", nargs="*", metavar="KEY=VALUE", help="Hydra overrides")
    parser.add_argument("-m", "--multirun", action="store_true", help="sweep over KEY=A,B,C")
    add_config_dir(parser)


def add_config_dir(parser: ArgumentParser) -> None:
    parser.add_argument(
        "-cd", "--config-dir", type=user_path, metavar="DIR", help="your own configs and models"
    )
