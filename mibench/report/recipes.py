"""What a run's settings would be without the user's overrides."""

import sys
from functools import cache
from pathlib import Path
from typing import NamedTuple

from mibench._identity.used import INCIDENTAL, SECTIONS, Settings, differing, dotted, spelt_out
from mibench.data.source import source_settings
from mibench.errors import MibenchError
from mibench.report.overrides import as_override
from mibench.settings import Config

__all__ = [
    "INCIDENTAL",
    "SECTIONS",
    "Recipe",
    "Settings",
    "compose_like",
    "composed_config",
    "composed_settings",
    "data_settings",
    "default_settings",
    "differing",
    "flat_settings",
    "recipe_of",
    "spelt_out",
]

MAIN_GROUPS = ("model", "dataset", "protocol")


class Recipe(NamedTuple):
    config: Config
    choices: dict[str, str]  # the experiment, recipe and loss, where they are not the model's own
    config_dir: Path | None


def data_settings(config: Config) -> Settings:
    """What defines a run's data, wherever their files lie."""

    def placeless(dataset: Settings) -> Settings:
        return {key: value for key, value in source_settings(dataset).items() if key != "path"}

    pretrain = [[placeless(each["dataset"]), each["subjects"]] for each in config.pretrain]
    return dotted({"dataset": placeless(config.dataset), "pretrain": pretrain})


def flat_settings(config: Config) -> Settings:
    """A config's method and data by dotted key, idle settings included."""
    settings = dotted(config.model_dump(mode="json", include=SECTIONS)) | data_settings(config)
    return {key: value for key, value in settings.items() if key not in INCIDENTAL}


def composed_config(*overrides: str, config_dir: Path | None = None) -> Config:
    from mibench.config import load_config

    return load_config(overrides, config_dir)


@cache
def composed_settings(*overrides: str) -> Settings:
    return flat_settings(composed_config(*overrides))


def default_settings(config: Config) -> Settings:
    """What naming the model, dataset and protocol alone would give, if that composes."""
    plain = compose_like(config, {})
    return flat_settings(plain) if plain else {}


def recipe_of(config: Config) -> Recipe | None:
    """What the run's config files alone give today. None if one of them is out of reach."""
    choices: dict[str, str] = {}
    recipe = compose_like(config, choices)
    for group in ("experiment", "recipe", "loss"):
        name = config.names.get(group)
        if recipe and name and name != recipe.names.get(group):
            other = compose_like(config, choices | {group: name})
            # Most experiments only list jobs, and set nothing themselves.
            if other and other.changed({"names"}) != recipe.changed({"names"}):
                recipe, choices = other, choices | {group: name}
    return Recipe(recipe, choices, _config_dir(config)) if recipe else None


def compose_like(config: Config, choices: dict[str, str], *changes: str) -> Config | None:
    """Today's config of the same model, dataset and protocol; None if it does not compose."""
    groups = {group: config.names.get(group) for group in MAIN_GROUPS} | choices
    overrides = [as_override(group, name) for group, name in groups.items()]
    if "experiment" in choices:
        overrides.append("sweep=[]")
    # These two have no default.
    if groups["dataset"] == "files":
        overrides.append("dataset.path=.")
    if groups["dataset"] == "moabb":
        overrides.append("dataset.name=unnamed")
    return _remembered((*overrides, *changes), _config_dir(config))


@cache
def _remembered(overrides: tuple[str, ...], config_dir: Path | None) -> Config | None:
    try:
        return composed_config(*overrides, config_dir=config_dir)
    except MibenchError:
        return None


def _config_dir(config: Config) -> Path | None:
    """The user's folder with one of the run's config files: `--config-dir` joins `sys.path`."""
    for folder in map(Path, reversed(sys.path)):
        if any((folder / group / f"{name}.yaml").is_file() for group, name in config.names.items()):
            return folder.absolute()
    return None
