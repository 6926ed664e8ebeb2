"""Code that has no file of its own to read: what a script or notebook has defined."""

import inspect
import json
import sys
from collections.abc import Iterator
from types import CodeType
from typing import Any

from mibench.code.imports import closure, is_installed


def live_outline(home: str, name: str, seen: set[str]) -> Iterator[Any]:
    """What a script or notebook has defined under `name`, and all there that it refers to."""
    namespace = vars(sys.modules[home])
    if name in seen or name not in namespace:
        return
    seen.add(name)
    waiting = [namespace[name]]
    while waiting:
        value = waiting.pop()
        if isinstance(value, CodeType):
            yield value.co_code.hex(), value.co_names
            waiting += value.co_consts
            for other in value.co_names:
                yield from live_outline(home, other, seen)
        elif inspect.isfunction(value) and inspect.unwrap(value).__module__ == home:
            function = inspect.unwrap(value)
            waiting += [function.__code__, function.__defaults__, function.__kwdefaults__]
        elif inspect.isclass(value) and value.__module__ == home:
            members = vars(value).items()
            waiting += [each for key, each in members if callable(each) or key[:2] != "__"]
            waiting += value.__bases__
        elif isinstance(value, property | staticmethod | classmethod):
            waiting.append(value.fget if isinstance(value, property) else value.__func__)
        elif inspect.ismodule(value) or callable(value):
            source = value.__name__ if inspect.ismodule(value) else getattr(value, "__module__", "")
            if source and not is_installed(source.partition(".")[0]):
                yield {each: module.digest for each, module in closure([source]).items()}
            yield source, getattr(value, "__name__", "")
        elif value is None or isinstance(value, int | float | str | tuple | list | dict):
            yield json.dumps(value, default=lambda each: type(each).__name__, skipkeys=True)
