"""A run's settings, and how they depart from those that its config files gave."""

from collections.abc import Callable
from dataclasses import dataclass
from weakref import WeakKeyDictionary

from mibench._identity.used import (
    INCIDENTAL,
    SECTIONS,
    Settings,
    dotted,
    searched_keys,
)
from mibench.data.source import source_settings
from mibench.runs.store import StoredRun
from mibench.secrets import redact
from mibench.settings import Config
from mibench.storage import read_json

MAIN_GROUPS = ("model", "dataset", "protocol")
RECIPE_FILE = "recipe.json"
RECIPE_FORMAT = 1
# They are used, but a method's identity holds their effect and not their value.
_USED_INDIRECTLY = {"preprocess.exclude", "preprocess.bad_trials", "protocol.pretrain"}


@dataclass(frozen=True)
class StoredRecipe:
    """What a run's config files gave when it was planned, and where it departs from that."""

    choices: dict[str, str]  # the experiment, recipe and loss, where they are not the model's own
    config_dir: str | None
    changed: list[str]  # the keys of the used settings that have other values
    followers: list[str]  # those that a file ties to a changed one, as `head_dropout` to `dropout`
    removed: list[str]  # the model's arguments that were taken out
    dataset: Settings  # as its file gave it
    defaults: Settings  # what naming the model, dataset and protocol alone gave
    has_built_in_file: bool  # whether mibench has a model file of that name


RecipeSource = Callable[[StoredRun], StoredRecipe | None]
_recipes: WeakKeyDictionary[StoredRun, StoredRecipe | None] = WeakKeyDictionary()


def stored_recipe(run: StoredRun, source: RecipeSource | None = None) -> StoredRecipe | None:
    """The one in the run's folder. If it has none, that of `source` holds for `run` from now on."""
    if run not in _recipes:
        file = run.folder / RECIPE_FILE
        values = file.exists() and read_json(file, RECIPE_FORMAT)["recipe"]
        _recipes[run] = StoredRecipe(**values) if values else None
    if source and not _recipes[run]:
        _recipes[run] = source(run)
    return _recipes[run]


def data_settings(config: Config) -> Settings:
    """What defines a run's data, wherever their files lie."""

    def placeless(dataset: Settings) -> Settings:
        return {key: value for key, value in source_settings(dataset).items() if key != "path"}

    pretrain = [[placeless(each["dataset"]), each["subjects"]] for each in config.pretrain]
    return dotted({"dataset": placeless(config.dataset), "pretrain": pretrain})


def flat_settings(config: Config) -> Settings:
    """A config's method and data by dotted key, unused settings included."""
    settings = dotted(config.model_dump(mode="json", include=SECTIONS)) | data_settings(config)
    return {key: value for key, value in settings.items() if key not in INCIDENTAL}


def written_settings(config: Config) -> Settings:
    """The method's settings by the keys that a command sets, as they were written."""
    sections = config.model_dump(mode="json", include=SECTIONS)
    search = sections.pop("search")
    return dotted(sections) | {"search": search}


def dataset_settings(config: Config) -> Settings:
    """All of the dataset's settings by dotted key, without the credentials in its addresses."""
    settings = dotted({"dataset": config.dataset})
    for key in ("dataset.url", "dataset.labels_url", "dataset.mirror"):
        if isinstance(settings.get(key), str):
            settings[key] = redact(settings[key])
    return settings


def changed_keys(run: StoredRun, usual: Settings) -> list[str]:
    """The used settings in which `run` differs from the written settings `usual`."""
    used = {*run.method.settings, *_USED_INDIRECTLY, "search"}
    if "model.width" not in searched_keys(run.config):
        used.add("model.width")  # a model may fold it into another size
    ours = written_settings(run.config)
    return [key for key, value in ours.items() if key in used and value != usual.get(key, ...)]
