"""Every default that a setting has had, as listed in `defaults.json`.

A digest leaves out the values that equal their first default, so a new setting changes no digest.
For the same reason, a stored file that lacks a setting means its first default. `make seal` adds
new settings and new defaults to the table, and never changes an entry.
"""

from functools import cache
from pathlib import Path
from typing import Any

from mibench.storage import read_json

TABLE = Path(__file__).with_name("defaults.json")
FIRST, CURRENT = 0, -1


@cache
def history() -> dict[str, dict[str, list[Any]]]:
    """For each class or protocol, the defaults of each of its settings, from the first on."""
    owners: dict[str, dict[str, list[Any]]] = {}
    for key, defaults in read_json(TABLE).items():
        owner, _, name = key.rpartition(".")
        owners.setdefault(owner, {})[name] = defaults
    return owners


def first_defaults(owner: str) -> dict[str, Any]:
    return {name: defaults[FIRST] for name, defaults in history().get(owner, {}).items()}


def owner_of(config: dict[str, Any]) -> str:
    """The table's name for a model's, dataset's or protocol's config; empty for a user's class."""
    if not isinstance(target := config.get("_target_"), str):
        return str(config.get("name", ""))
    return target.rpartition(".")[2] if target.startswith("mibench.") else ""


def with_changed_defaults(config: dict[str, Any], which: int, owner: str = "") -> dict[str, Any]:
    """`config` with the `FIRST` or `CURRENT` default of each absent setting that had several."""
    settings = history().get(owner or owner_of(config), {}).items()
    absent = {name: each for name, each in settings if len(each) > 1 and name not in config}
    return config | {name: defaults[which] for name, defaults in absent.items()}
