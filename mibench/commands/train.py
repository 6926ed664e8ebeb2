"""`mibench [OVERRIDES]`: run a configuration, or a sweep of them."""

from argparse import ArgumentParser, Namespace
from typing import TYPE_CHECKING

from mibench.arguments import add_overrides
from mibench.errors import MibenchError

if TYPE_CHECKING:
    from mibench.sweep import Sweep


def add_arguments(parser: ArgumentParser) -> None:
    add_overrides(parser)
    parser.add_argument("-c", "--cfg", choices=["job"], help="show the config and do not run")
    parser.add_argument("--resolve", action="store_true", help="with --cfg: fill in ${...}")


def run(arguments: Namespace) -> None:
    from mibench.config import show_configs

    if arguments.cfg:
        given = arguments.overrides, arguments.multirun, arguments.config_dir
        print(show_configs(*given, arguments.resolve), end="")
    else:
        train(arguments)


def train(arguments: Namespace) -> "Sweep":
    """Run what the overrides describe, on the terminal. Any failed job ends in an error."""
    from mibench.config import load_configs

    jobs = load_configs(arguments.overrides, arguments.multirun, arguments.config_dir)

    from mibench.sweep import Cell, Sweep
    from mibench.terminal import run_sweep

    sweep = Sweep([Cell(config, varied) for config, varied in jobs])
    run_sweep(sweep)
    errors = [cell.error for cell in sweep.cells if cell.error]
    if errors:
        summary = f"{len(errors)} of {len(jobs)} jobs failed; the causes are above."
        raise MibenchError(summary if len(jobs) > 1 else errors[0])
    return sweep
