"""Settings written as the overrides that set them."""

import re
from typing import Any

_PLAIN_WORD = re.compile(r"(?!(null|true|false|inf|nan)$)[a-z_/][\w./-]*", re.I | re.ASCII)
# Their types are declared, so 8 is read as 8.0 and 1 as "1". A model's arguments are not.
_TYPED = ("preprocess.", "loss.", "trainer.", "finetune.", "augment.", "subjects", "test_subjects")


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
    return "'" + value.replace("${", "\\${").replace("'", "\\'") + "'"
