"""The methods between which a `search` chooses."""

from itertools import product
from typing import Any

from mibench.settings import Method, Range

Choice = dict[str, Any]


def full_key(key: str) -> str:
    """A bare name is the model's."""
    return key if "." in key else f"model.{key}"


def with_choice(method: Method, choice: Choice) -> Method:
    """`method` with the values of `choice`, which are checked."""
    changed: dict[str, Any] = {}
    for key, value in choice.items():
        section, *path = full_key(key).split(".")
        changed[section] = _with_value(
            changed.get(section) or dict(getattr(method, section)), path, value
        )
    for section, values in changed.items():
        if section != "model":
            changed[section] = getattr(method, section).parse(values, section)
    return method.model_copy(update=changed)


def _with_value(tree: Any, path: list[str], value: Any) -> Any:
    if not path:
        return value
    tree = tree if isinstance(tree, dict) else {}
    return tree | {path[0]: _with_value(tree.get(path[0]), path[1:], value)}


def candidates(method: Method) -> list[Choice]:
    """Every combination of the listed values, with each range standing as its two ends."""
    values = {
        key: [each.low, each.high] if isinstance(each, Range) else each
        for key, each in (method.search or {}).items()
    }
    return [dict(zip(values, chosen, strict=True)) for chosen in product(*values.values())]


def variants(method: Method) -> list[Method]:
    return [with_choice(method, choice) for choice in candidates(method)]
