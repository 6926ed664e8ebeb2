"""Command-line arguments that several commands share."""

from argparse import ArgumentParser
from pathlib import Path


def user_path(text: str) -> Path:
    return Path(text).expanduser().absolute()


def add_overrides(parser: ArgumentParser) -> None:
    parser.add_argument("overrides", nargs="*", metavar="KEY=VALUE", help="Hydra overrides")
    parser.add_argument("-m", "--multirun", action="store_true", help="sweep over KEY=A,B,C")
    add_config_dir(parser)
    parser.add_argument(
        "-cn", "--config-name", metavar="NAME", help="start from NAME.yaml in --config-dir"
    )


def config_name_override(name: str) -> str:
    """`--config-name` as an override, so that it goes wherever the others do."""
    return f"hydra.job.config_name={name}"


def add_config_dir(parser: ArgumentParser) -> None:
    parser.add_argument(
        "-cd",
        "--config-dir",
        "--config",
        type=user_path,
        metavar="DIR",
        help="your own configs and models",
    )
