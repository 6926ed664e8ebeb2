"""What the files under `conf/` build on: the keys with their defaults, and their resolvers."""

from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, get_origin

from hydra.core.config_store import ConfigStore
from omegaconf import DictConfig, OmegaConf

from mibench.errors import MibenchError
from mibench.settings import Config, Section

if TYPE_CHECKING:
    from mibench.protocols import Protocol

# The wheel carries conf/ inside the package; a checkout has it beside it.
CONF_DIR = next(
    folder / "conf"
    for folder in Path(__file__).resolve().parents[1:3]
    if (folder / "conf").is_dir()
)
GROUPS = ("model", "dataset", "protocol", "loss", "recipe", "experiment", "launcher")
TRANSFER_SETS = ("physionet", "openbmi", "kaya2018", "stieger2021")
# Keys that only help to compose a run, with their defaults. They are no part of its `Config`.
COMPOSING: dict[str, Any] = {"sweep": [], "line_freq": 50}
_DERIVED = ("pretrain", "names", "given")


def setting_names(composed: DictConfig) -> list[str]:
    """The top-level keys that describe a run."""
    return [str(key) for key in composed if key not in ("hydra", *COMPOSING)]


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
    schema = dict(COMPOSING)
    for name, field in Config.model_fields.items():
        if isinstance(field.default, Section):
            schema[name] = field.default.model_dump(mode="json")
        elif name not in _DERIVED:
            default = {} if field.is_required() else field.default
            schema[name] = str(default) if isinstance(default, Path) else default
    return schema


def protocol_of(composed: DictConfig) -> "Protocol | None":
    """The protocol with its switches, to ask for its facts. Its settings are checked later."""
    from mibench.protocols import protocol_class

    settings = composed.protocol
    try:
        kind = protocol_class({key: str(settings.get(key, "")) for key in ("_target_", "name")})
    except MibenchError:
        return None
    known = {}
    for key in kind.model_fields.keys() & set(map(str, settings)):
        annotation = kind.model_fields[key].annotation
        is_switch = annotation is bool or get_origin(annotation) is Literal
        # Any other interpolation may itself depend on the answer.
        if (is_switch or not OmegaConf.is_interpolation(settings, key)) and key in settings:
            known[key] = settings[key]
    return kind.model_construct(**known)


def _class_name(*, _parent_: DictConfig) -> str:
    return str(_parent_.get("_target_")).rpartition(".")[2]


def _own_or_pooled(own: Any, pooled: Any, *, _root_: DictConfig) -> Any:
    protocol = protocol_of(_root_)
    return own if protocol and protocol.within_subject else pooled


# A user's protocol whose file gives no name is called after its class.
ConfigStore.instance().store("schema", schema_defaults() | {"protocol": {"name": "${class_name:}"}})
OmegaConf.register_new_resolver("class_name", _class_name, replace=True)
OmegaConf.register_new_resolver("own_or_pooled", _own_or_pooled, replace=True)
OmegaConf.register_new_resolver("one_of", lambda value, *options: value in options, replace=True)
