"""Code that has no file of its own to read: what a script or notebook has defined."""

import dis
import hashlib
import inspect
import json
import sys
import uuid
from collections.abc import Iterator
from types import CodeType
from typing import Any

from mibench.code import _modules
from mibench.code._modules import closure, is_installed
from mibench.storage import digest


def live_digest(home: str, name: str) -> str:
    """Never the same twice if the code reads an object whose content cannot be known."""
    try:
        return digest(list(live_outline(home, name, set())))
    except Exception:  # whatever an object's own pickling raises
        return uuid.uuid4().hex[:12]


def live_outline(home: str, name: str, seen: set[str]) -> Iterator[Any]:
    """What a script or notebook has defined under `name`, and all there that it refers to."""
    return _Outliner(home, seen).of_global(name)


class _Outliner:
    def __init__(self, home: str, seen: set[str]) -> None:
        self.home, self.names_seen = home, seen
        # By their ids. They are held so that no later object gets the same id.
        self.objects_seen: dict[int, Any] = {}

    def of_global(self, name: str) -> Iterator[Any]:
        namespace = vars(sys.modules[self.home])
        if name in namespace and name not in self.names_seen:
            self.names_seen.add(name)
            yield from self.of(namespace[name])

    def of(self, value: Any) -> Iterator[Any]:
        if value is None or isinstance(value, int | float | str | tuple | list | dict):
            yield json.dumps(self._plain(value))
        elif isinstance(value, CodeType):
            yield value.co_code.hex(), value.co_names
            for step in dis.get_instructions(value):
                if step.opname in ("LOAD_GLOBAL", "LOAD_NAME"):
                    yield from self.of_global(step.argval)
            yield from self._of_all(value.co_consts)
        elif id(value) in self.objects_seen:
            yield list(self.objects_seen).index(id(value))
        else:
            self.objects_seen[id(value)] = value
            yield from self._of_object(value)

    def _of_all(self, values: Any) -> Iterator[Any]:
        for value in reversed(list(values)):
            yield from self.of(value)

    def _plain(self, value: Any) -> Any:
        """`value` in JSON's types."""
        if isinstance(value, dict):
            items = value.items()
            return {
                k if isinstance(k, str) else str(self._plain(k)): self._plain(v) for k, v in items
            }
        if isinstance(value, tuple | list):
            return [self._plain(each) for each in value]
        is_plain = value is None or isinstance(value, int | float | str)
        return value if is_plain else list(self.of(value))

    def _of_object(self, value: Any) -> Iterator[Any]:
        if inspect.isfunction(value) and inspect.unwrap(value).__module__ == self.home:
            function = inspect.unwrap(value)
            cells = zip(function.__code__.co_freevars, function.__closure__ or (), strict=True)
            yield from self._of_all(cell.cell_contents for key, cell in cells if key != "__class__")
            parts = function.__code__, function.__defaults__, function.__kwdefaults__
            yield from self._of_all(parts)
        elif inspect.isclass(value) and value.__module__ == self.home:
            members = [v for k, v in vars(value).items() if callable(v) or not _is_internal(k)]
            yield from self._of_all([*members, *value.__bases__])
        elif isinstance(value, property | staticmethod | classmethod):
            yield from self.of(value.fget if isinstance(value, property) else value.__func__)
        elif inspect.ismethod(value):
            yield from self._of_all([value.__self__, value.__func__])
        elif inspect.ismodule(value) or (callable(value) and hasattr(value, "__name__")):
            source = value.__name__ if inspect.ismodule(value) else getattr(value, "__module__", "")
            if source == self.home and hasattr(value, "__wrapped__"):
                yield from self.of(value.__wrapped__)
            if source and not is_installed(source.partition(".")[0]):
                modules, sealed = closure([source]).items(), _modules.sealed()["modules"]
                yield {key: each.digest for key, each in modules if each.digest != sealed.get(key)}
            yield source, value.__name__
        else:
            yield from self._of_data(value)

    def _of_data(self, value: Any) -> Iterator[Any]:
        """An array, or any other object by what pickling would keep of it."""
        if isinstance(value, bytes | bytearray):
            yield hashlib.sha256(value).hexdigest()
        elif isinstance(value, set | frozenset):
            yield sorted(json.dumps(self._plain(each)) for each in value)
        elif "torch" in sys.modules and sys.modules["torch"].is_tensor(value):
            # A pickled tensor holds its address.
            yield from self.of([str(value.dtype), value.detach().cpu().double().numpy()])
        elif isinstance(reduced := value.__reduce_ex__(4), str):
            yield reduced
        else:
            yield from self.of([list(e) if isinstance(e, Iterator) else e for e in reduced])


def _is_internal(name: str) -> bool:
    return name.startswith("__") or name == "_abc_impl"
