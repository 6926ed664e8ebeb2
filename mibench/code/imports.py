"""The files that a module depends on, found without running it."""

import importlib
import sys
from collections.abc import Iterable, Iterator
from importlib.machinery import PathFinder
from importlib.util import find_spec
from pathlib import Path

from mibench.code.reading import Module, read_module
from mibench.code.release import is_untouched

# Their classes may be targets, such as a callback. They count by name, as other libraries do.
LIBRARIES = {"torch", "lightning", "pytorch_lightning", "braindecode", "sklearn"}


def is_ours(name: str) -> bool:
    return name.partition(".")[0] == "mibench"


def closure(roots: Iterable[str]) -> dict[str, Module]:
    """`roots` and all that they import, short of installed libraries other than their own."""
    importlib.invalidate_caches()
    waiting = [name for name in roots if name and name != "__main__"]
    packages = {"mibench", *(name.partition(".")[0] for name in waiting)} - LIBRARIES
    untouched = is_untouched()
    modules: dict[str, Module] = {}
    seen = set()
    while waiting:
        name = waiting.pop()
        top = name.partition(".")[0]
        if name in seen or top in sys.stdlib_module_names or (top == "mibench" and untouched):
            continue
        seen.add(name)
        file = _find(name) if top in packages or not is_installed(top) else None
        if file:
            modules[name] = read_module(name, file, file.read_bytes())
            waiting += filter(None, [name.rpartition(".")[0], *modules[name].imports])
            if not (is_ours(name) or is_installed(top)):
                waiting += _may_import(name, modules[name])
    return modules


def _may_import(name: str, module: Module) -> Iterator[str]:
    """For an import by a computed name: every module beside this one that the name could be."""
    root = module.file.parents[name.count(".") + (module.file.name == "__init__.py")]
    for prefix in (each.removesuffix("*") for each in module.imports if each.endswith("*")):
        package = prefix.rpartition(".")[0]
        for file in sorted(root.joinpath(*package.split(".")).glob("*.py")):
            yield f"{package}.{file.stem}".lstrip(".")


def _places(top: str) -> tuple[str | None, list[str]]:
    """A top-level module's file and folders: where an import would now find it."""
    try:
        on_path = None if is_ours(top) else PathFinder.find_spec(top)
        spec = on_path if on_path and on_path.origin else find_spec(top)
    except (ImportError, ValueError):
        spec = None
    return (spec.origin, list(spec.submodule_search_locations or [])) if spec else (None, [])


def is_installed(top: str) -> bool:
    origin, folders = _places(top)
    parts = {part for place in filter(None, [origin, *folders]) for part in Path(place).parts}
    return bool(parts & {"site-packages", "dist-packages"})


def _find(name: str) -> Path | None:
    top, *rest = name.split(".")
    origin, folders = _places(top)
    for part in rest:
        spec = PathFinder.find_spec(part, folders)
        if spec is None:
            return None
        origin = spec.origin
        folders = [str(Path(each, part)) for each in folders if Path(each, part).is_dir()]
    return Path(origin) if origin and origin.endswith(".py") and Path(origin).exists() else None
