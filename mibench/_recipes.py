"""Composes what today's config files give, for a run that is planned and for the papers."""

import re
import sys
from collections.abc import Iterable
from dataclasses import asdict
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import yaml

from mibench._identity.model_spec import specs_of
from mibench._identity.used import SECTIONS, Settings
from mibench.config import CONF_DIR, load_config, loader
from mibench.data.source import source_settings
from mibench.errors import MibenchError
from mibench.report.papers import SETTINGS_FILE, paper_overrides, records
from mibench.report.recipes import (
    MAIN_GROUPS,
    RECIPE_FILE,
    RECIPE_FORMAT,
    RecipeSource,
    StoredRecipe,
    changed_keys,
    dataset_settings,
    flat_settings,
    written_settings,
)
from mibench.report.results import model_title
from mibench.report.wording import as_override
from mibench.runs.store import StoredRun
from mibench.settings import Config
from mibench.storage import write_json

# By the config files and the changed keys, since composing each cell of a grid would be slow.
_followers: dict[tuple[str, ...], list[str]] = {}


def todays_recipes() -> RecipeSource:
    """Forget what was composed before, since the files may have been edited."""
    _remembered.cache_clear()
    _followers.clear()
    return _describe


def store_recipes(folders: Iterable[Path], source: RecipeSource) -> None:
    """Write the recipe of each of these runs, unless it has one."""
    for folder in folders:
        if not (file := folder / RECIPE_FILE).exists():
            recipe = source(StoredRun(folder))
            write_json(file, {"format": RECIPE_FORMAT, "recipe": recipe and asdict(recipe)})


def _describe(run: StoredRun) -> StoredRecipe | None:
    config = run.config
    if not (recipe := recipe_of(config)):
        return None
    ours = written_settings(config)
    before = usual = written_settings(recipe.config)
    if ours.get("protocol.others") is False:  # for which a recipe has other values
        alone = compose_like(config, recipe.choices, "protocol.others=false") or recipe.config
        usual = written_settings(alone) | {"protocol.others": True}
    changed = changed_keys(run, usual)
    if (case := (*recipe.config.names.values(), *changed)) not in _followers:
        overrides = (as_override(key, ours[key]) for key in changed)
        after = written_settings(compose_like(config, recipe.choices, *overrides) or recipe.config)
        _followers[case] = [key for key in before if before[key] != after.get(key)]
    return StoredRecipe(
        choices=recipe.choices,
        config_dir=str(recipe.config_dir) if recipe.config_dir else None,
        changed=changed,
        followers=[key for key in _followers[case] if key in run.method.settings],
        # `weights` is no argument of the model, and leaving it out is the same as null.
        removed=[name for name in recipe.config.model if name not in (*config.model, "weights")],
        dataset=dataset_settings(recipe.config),
        defaults=default_settings(config),
        has_built_in_file=_has_built_in_file(config),
    )


def _has_built_in_file(config: Config) -> bool:
    return (CONF_DIR / "model" / f"{config.names.get('model')}.yaml").is_file()


def model_name(config: Config) -> str:
    """What tables call the model of a config that need not have been run."""
    return model_title(config, specs_of(config)[0], _has_built_in_file(config))


class ComposedRecipe(NamedTuple):
    config: Config
    choices: dict[str, str]  # the experiment, recipe and loss, where they are not the model's own
    config_dir: Path | None


def default_settings(config: Config) -> Settings:
    """What naming the model, dataset and protocol alone would give, if that composes."""
    plain = compose_like(config, {})
    return flat_settings(plain) if plain else {}


def recipe_of(config: Config) -> ComposedRecipe | None:
    """What the run's config files alone give today. None if one of them is out of reach."""
    choices: dict[str, str] = {}
    recipe = compose_like(config, choices)
    for group in ("experiment", "recipe", "loss"):
        name = config.names.get(group)
        if recipe and name and name != recipe.names.get(group):
            other = compose_like(config, choices | {group: name})
            # Most experiments only list cells, and set nothing themselves.
            if other and other.changed({"names"}) != recipe.changed({"names"}):
                recipe, choices = other, choices | {group: name}
    return ComposedRecipe(recipe, choices, _config_dir(config)) if recipe else None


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
        return load_config(overrides, config_dir)
    except MibenchError:
        return None


def _config_dir(config: Config) -> Path | None:
    """The user's folder with one of the run's config files or modules; the latest one first."""
    for folder in map(Path, [*loader._user_folders, *reversed(sys.path)]):
        if any((folder / group / f"{name}.yaml").is_file() for group, name in config.names.items()):
            return folder.absolute()
    # A folder may also hold code alone, which a setting such as `model._target_` names.
    modules = set(re.findall(r'"(\w+)\.[\w.]+"', config.model_dump_json()))
    for folder in map(Path, loader._user_folders):
        if any((folder / f"{name}.py").is_file() or (folder / name).is_dir() for name in modules):
            return folder.absolute()
    return None


def compose_papers() -> dict[str, dict[str, Any]]:
    """What `conf/` gives today for each paper's experiment, less the values at their defaults."""
    shown = [each for each in records("scores") if not each["obstacle"]] + records("complexity")
    experiments = {}
    for overrides in sorted(set(map(paper_overrides, shown))):
        config = load_config(overrides.split())
        sections = {name: each for name, each in config.digested().items() if name in SECTIONS}
        used = source_settings(config.dataset)
        dataset = {key: value for key, value in config.dataset.items() if key in used}
        experiments[overrides] = sections | {"dataset": dataset}
    return experiments


def freeze() -> None:
    # YAML writes an object once, and refers to it after that.
    first: dict[str, Any] = {}
    experiments = {
        overrides: {name: first.setdefault(repr(each), each) for name, each in sections.items()}
        for overrides, sections in compose_papers().items()
    }
    text = yaml.safe_dump(experiments, default_flow_style=None, sort_keys=False, width=96)
    SETTINGS_FILE.write_text(f"# Written by scripts/freeze_papers.py.\n{text}", "utf-8")
