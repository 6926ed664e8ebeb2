"""From command-line overrides to checked configs. The only package that knows Hydra."""

from collections.abc import Sequence
from pathlib import Path

from mibench.config.jobs import check_jobs
from mibench.config.loader import add_user_folder, open_loader
from mibench.config.schema import CONF_DIR, GROUPS, TRANSFER_SETS, WITHIN_SUBJECT
from mibench.config.show import show_configs
from mibench.config.sweeping import list_jobs
from mibench.errors import MibenchError
from mibench.settings import Config

__all__ = [
    "CONF_DIR",
    "GROUPS",
    "TRANSFER_SETS",
    "WITHIN_SUBJECT",
    "add_user_folder",
    "load_config",
    "load_configs",
    "show_configs",
]


def load_configs(
    overrides: Sequence[str], multirun: bool = False, config_dir: Path | None = None
) -> list[tuple[Config, dict[str, str]]]:
    """Each job's config, with the overrides in which it differs from the other jobs."""
    with open_loader(overrides, config_dir) as loader:
        return check_jobs(loader, list_jobs(loader, multirun))


def load_config(overrides: Sequence[str] = (), config_dir: Path | None = None) -> Config:
    """The one config that `overrides` describe."""
    jobs = load_configs(overrides, config_dir=config_dir)
    if len(jobs) > 1:
        raise MibenchError("This takes one configuration, and the experiment has several.")
    return jobs[0][0]
