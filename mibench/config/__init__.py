"""From command-line overrides to checked configs. The only package that knows Hydra."""

from collections.abc import Sequence
from pathlib import Path

from mibench.config.loader import add_user_folder, open_loader
from mibench.config.schema import CONF_DIR, GROUPS
from mibench.config.sweeping import check_cells, list_cells
from mibench.errors import MibenchError
from mibench.settings import Config

__all__ = ["CONF_DIR", "GROUPS", "add_user_folder", "load_config", "load_configs"]


def load_configs(
    overrides: Sequence[str], multirun: bool = False, config_dir: Path | None = None
) -> list[tuple[Config, dict[str, str]]]:
    """Each cell's config, with the overrides in which it differs from the other cells."""
    with open_loader(overrides, config_dir) as loader:
        return check_cells(loader, list_cells(loader, multirun))


def load_config(overrides: Sequence[str] = (), config_dir: Path | None = None) -> Config:
    """The one config that `overrides` describe."""
    cells = load_configs(overrides, config_dir=config_dir)
    if len(cells) > 1:
        raise MibenchError(
            "Only one configuration can be used here, but the experiment has several."
        )
    return cells[0][0]
