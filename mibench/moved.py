"""Names that a release had in another place. They still import from there.

`moved.json` maps each old module or name to its new one. A name that is not listed has moved with
its module.
"""

import json
import sys
from collections.abc import Sequence
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec, PathFinder
from pathlib import Path
from pkgutil import resolve_name
from types import ModuleType
from typing import Any

MOVED: dict[str, str] = json.loads(Path(__file__).with_suffix(".json").read_text("utf-8"))
_LOST_NAMES = {old.rpartition(".")[0] for old in MOVED}


class OldNames(MetaPathFinder, Loader):
    def __init__(self, loader: Loader | None = None) -> None:
        self.loader = loader  # of a module that still exists

    def find_spec(self, name: str, *where: Any) -> ModuleSpec | None:
        if name not in MOVED and (name not in _LOST_NAMES or name == "mibench"):
            return None
        path: Sequence[str] | None = where[0] if where else None
        spec = None if name in MOVED else PathFinder.find_spec(name, path)
        if spec is None or spec.loader is None:
            return ModuleSpec(name, self, is_package=True)
        spec.loader = OldNames(spec.loader)
        return spec

    def exec_module(self, module: ModuleType) -> None:
        name = module.__name__
        if self.loader:
            assert module.__spec__
            module.__loader__ = module.__spec__.loader = self.loader
            self.loader.exec_module(module)
        elif name not in _LOST_NAMES:
            sys.modules[name] = import_module(MOVED[name])
            return
        own_lookup = vars(module).get("__getattr__")

        def look_up(attribute: str) -> Any:
            if new := MOVED.get(f"{name}.{attribute}"):
                return resolve_name(new)
            if name in MOVED:
                return getattr(import_module(MOVED[name]), attribute)
            if own_lookup:
                return own_lookup(attribute)
            raise AttributeError(f"module {name!r} has no attribute {attribute!r}")

        vars(module)["__getattr__"] = look_up
