"""How the report writes counts, lists, settings and the names of stored weights."""

import re
from collections.abc import Collection, Iterable
from pathlib import PureWindowsPath
from typing import Any

from mibench.errors import MibenchError
from mibench.models.build import weight_settings
from mibench.runs.store import StoredRun
from mibench.storage import digest
from mibench.training.weights import RELEASED

_PLAIN_WORD = re.compile(r"(?!(null|true|false|inf|nan)$)[a-z_/][\w./-]*", re.I | re.ASCII)
# Their types are declared, so 8 is read as 8.0 and 1 as "1". A model's arguments are not.
_TYPED = ("preprocess.", "loss.", "trainer.", "finetune.", "augment.", "subjects", "test_subjects")
LONGEST_NAME = 24


def counted(number: int, noun: str) -> str:
    """`1 fold`, `5 folds`."""
    return f"{number:,} {noun}" if number == 1 else f"{number:,} {noun}s"


def listed(names: Iterable[str], conjunction: str = "and") -> str:
    """`a`, `a and b`, `a, b and c`."""
    *first, last = names
    return f"{', '.join(first)} {conjunction} {last}" if first else last


def named_subjects(names: Collection[str]) -> str:
    """`subject 1`, `subjects 1 and 2`."""
    return f"{'subject' if len(names) == 1 else 'subjects'} {listed(names)}"


def as_override(key: str, value: Any) -> str:
    return f"{key}={override_value(key, value)}"


def override_value(key: str, value: Any) -> str:
    """`value` in Hydra's grammar."""
    return _written(value, typed=key.startswith(_TYPED))


def _written(value: Any, typed: bool) -> str:
    if value is None:
        return "null"
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, dict):
        pairs = (f"{key}:{_written(each, typed=False)}" for key, each in value.items())
        return "{" + ",".join(pairs) + "}"
    if isinstance(value, list | tuple):
        return "[" + ",".join(_written(each, typed) for each in value) + "]"
    if not isinstance(value, str):
        return repr(value).removesuffix(".0") if typed else repr(value)
    if _PLAIN_WORD.fullmatch(value) or (typed and re.fullmatch(r"0|[1-9][0-9]*", value)):
        return value
    value = re.sub(r"\\+(?='|\Z)", r"\g<0>\g<0>", value)  # or they would escape the quote
    return "'" + value.replace("${", "\\${").replace("'", "\\'") + "'"


def has_stored_weights(run: StoredRun) -> bool:
    try:
        return bool(weight_settings(run.config))
    except MibenchError:  # only a class that is given `weights` is looked for
        return True


def weights_are_released(run: StoredRun) -> bool:
    """A method's identity knows a copy of the released file, whatever its name."""
    return run.method.settings.get("model.weights") == RELEASED


def weights_name(setting: str) -> str:
    """The file's or folder's name. A fold's comes after its run's."""
    parts = list(PureWindowsPath(setting).parts) or [setting]  # which splits at either slash
    while len(parts) > 1 and parts[-1] in ("decoder", "decoder.json", "decoder.safetensors"):
        parts.pop()
    if len(parts) > 2 and parts[-2] == "folds":
        return f"{_cut(parts[-3], 14)}/{_cut(parts[-1], 10)}"
    return _cut(parts[-1], LONGEST_NAME)


def distinct_weights_names(settings: Iterable[str]) -> dict[str, str]:
    names = {setting: weights_name(setting) for setting in settings}
    taken = list(names.values())
    return {
        setting: name if taken.count(name) == 1 else f"{name} ({digest(setting)[:6]})"
        for setting, name in names.items()
    }


def _cut(name: str, length: int) -> str:
    return name if len(name) <= length else f"{name[:6]}…{name[7 - length :]}"


def step_name(config: dict[str, Any]) -> str:
    """A `_target_` config as a call, such as `Covariances(estimator=oas)`."""
    arguments = [
        f"{name}={step_name(each) if is_call(each) else _written(each, typed=False)}"
        for name, each in config.items()
        if name != "_target_"
    ]
    name = config["_target_"].rpartition(".")[2]
    return f"{name}({', '.join(arguments)})" if arguments else name


def is_call(value: Any) -> bool:
    return isinstance(value, dict) and isinstance(value.get("_target_"), str)
