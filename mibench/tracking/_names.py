"""What MLflow calls a run. It follows from that run alone, so a later run cannot change it."""

from contextlib import suppress
from pathlib import Path
from textwrap import shorten

from mibench.errors import MibenchError
from mibench.report.differences import departures
from mibench.report.recipes import data_settings, dataset_settings, stored_recipe
from mibench.report.results import method_name
from mibench.report.sweeps import describe
from mibench.report.wording import as_override
from mibench.runs.store import SWEEP_FORMAT, StoredRun
from mibench.storage import read_json

LONGEST_SETTINGS = 120  # characters


def dataset_name(stored: StoredRun) -> str:
    """The user's own files go by their folder."""
    name, path = stored.config.names.get("dataset", "data"), stored.config.dataset.get("path")
    return Path(path).name if name == "files" and path else name


def place(stored: StoredRun) -> str:
    return f"on {dataset_name(stored)}, {stored.config.protocol['name']}"


def run_name(stored: StoredRun, given: str = "") -> str:
    """Its `name=`, or else such as `MIN2Net β1=0.1 seed=2 on openbmi, loso`."""
    config = stored.config
    seed = [f"seed={config.seed}"] if config.seed else []
    if name := given or _own_name(stored):
        return " ".join([name, *seed])
    # The model's and the losses' settings come first, since MLflow shows only a name's start.
    changed = sorted(departures(stored), key=lambda each: not each.startswith(("model", "loss")))
    words = [*map(_as_in_report, changed), *seed, *_data_changes(stored)]
    settings = shorten(" ".join(words), LONGEST_SETTINGS, placeholder=" …")
    return " ".join(filter(None, [method_name(stored), settings, place(stored)]))


def _own_name(stored: StoredRun) -> str | None:
    """A sweep's `name=` is in the config of all its cells, and names none of them."""
    if name := stored.config.name:
        for file in stored.folder.parents[1].glob("sweeps/*/sweep.json"):
            with suppress(MibenchError):
                if read_json(file, SWEEP_FORMAT).get("name") == name:
                    return None
    return name


def _as_in_report(override: str) -> str:
    key, _, value = override.partition("=")
    text = describe({key: value}) if value else override
    return text.removeprefix("preprocess.").removeprefix("trainer.")


def _data_changes(stored: StoredRun) -> list[str]:
    config, recipe = stored.config, stored_recipe(stored)
    changes = {"subjects": config.subjects} if config.subjects else {}
    if recipe:
        used, ours = data_settings(config), dataset_settings(config)
        changes |= {k: v for k, v in ours.items() if k in used and v != recipe.dataset.get(k, ...)}
    return [as_override(key, value) for key, value in changes.items()]
