"""What the files under `conf/` build on: the keys with their defaults, and two resolvers."""

from pathlib import Path
from typing import Any

from hydra.core.config_store import ConfigStore
from omegaconf import DictConfig, OmegaConf

from mibench.settings import Config, Section

# The wheel carries conf/ inside the package; a checkout has it beside it.
CONF_DIR = next(
    folder / "conf"
    for folder in Path(__file__).resolve().parents[1:3]
    if (folder / "conf").is_dir()
)
GROUPS = ("model", "dataset", "protocol", "loss", "recipe", "experiment", "launcher")
WITHIN_SUBJECT = ("subject_dependent", "kfold", "holdout", "cross_session")
TRANSFER_SETS = ("physionet", "openbmi", "kaya2018", "stieger2021")
_DERIVED = ("pretrain", "names", "given")


def setting_names(composed: DictConfig) -> list[str]:
    """The top-level keys that describe a run."""
    return [str(key) for key in composed if key not in ("hydra", "sweep")]


def leaves(tree: Any, prefix: str = "") -> dict[str, Any]:
    """The values of nested dictionaries, by dotted key."""
    found: dict[str, Any] = {}
    for key, value in tree.items():
        if isinstance(value, dict) and value:
            found |= leaves(value, f"{prefix}{key}.")
        else:
            found[f"{prefix}{key}"] = value
    return found


def is_within(name: str, key: str) -> bool:
    """Whether the dotted `name` is `key`, or an item of it."""
    return name == key or name.startswith(f"{key}.")


def holds(composed: DictConfig, key: str) -> bool:
    """Whether the dotted `key` is there, be its value null. Nothing is resolved."""
    return any(is_within(name, key) for name in leaves(OmegaConf.to_container(composed)))


def schema_defaults() -> dict[str, Any]:
    """Every key with its default, so that Hydra refuses any other."""
    schema: dict[str, Any] = {"sweep": []}
    for name, field in Config.model_fields.items():
        if isinstance(field.default, Section):
            schema[name] = field.default.model_dump(mode="json")
        elif name not in _DERIVED:
            default = {} if field.is_required() else field.default
            schema[name] = str(default) if isinstance(default, Path) else default
    return schema


def _own_or_pooled(own: Any, pooled: Any, *, _root_: DictConfig) -> Any:
    if _root_.protocol.name in WITHIN_SUBJECT or not _root_.protocol.get("others", True):
        return own
    return pooled


ConfigStore.instance().store("schema", schema_defaults())
OmegaConf.register_new_resolver("own_or_pooled", _own_or_pooled, replace=True)
OmegaConf.register_new_resolver("one_of", lambda value, *options: value in options, replace=True)
