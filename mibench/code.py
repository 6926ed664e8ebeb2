"""The code that a result depends on, as digests that comments and docstrings do not change.

A user's modules always count. One of mibench's counts once it differs from `sealed.json`, which
each release writes: so an edited checkout trains again, and an upgrade does not.
"""

import ast
import importlib
import inspect
import json
import sys
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cache, lru_cache
from importlib.machinery import PathFinder
from importlib.util import cache_from_source, find_spec, resolve_name
from pathlib import Path
from types import CodeType
from typing import Any

import mibench
from mibench.errors import MibenchError
from mibench.settings import locate
from mibench.storage import digest, read_json, write_json

Code = dict[str, str]  # each module's digest

PACKAGE = Path(__file__).parent
SEAL = PACKAGE / "sealed.json"

# Their classes may be targets, such as a callback. They count by name, as other libraries do.
_LIBRARIES = {"torch", "lightning", "pytorch_lightning", "braindecode", "sklearn"}
_KNOWN = {"mibench", *_LIBRARIES}

_loaded: Code = {}  # what this process runs
_required: set[str] = set()  # the calls of `require_code` that it has met


@dataclass(frozen=True)
class Module:
    file: Path
    digest: str
    imports: list[str]


def load_code(targets: Iterable[str]) -> Code:
    """Make this process run what the files of `targets` and their imports hold, and describe it.

    A target is `module.name`. Edited modules of the user's are imported anew.
    """
    targets = list(targets)
    modules = _closure(target.rpartition(".")[0] for target in targets)
    own = {name: module for name, module in modules.items() if not _is_ours(name)}
    _refresh(own)
    code = {name: module.digest for name, module in own.items()}
    for name in modules.keys() - own.keys():
        if _is_stale(name, modules[name], mibench.IMPORTED):
            raise MibenchError(
                f"{modules[name].file} was edited after Python read it. Restart Python, so that "
                "the new code runs."
            )
        if modules[name].digest != sealed()["modules"].get(name):
            code[name] = modules[name].digest
    _loaded.update({name: module.digest for name, module in modules.items()})
    for target in targets:
        home, _, name = target.rpartition(".")
        if home in sys.modules and home not in modules and home.partition(".")[0] not in _KNOWN:
            code[target] = digest(list(_live(home, name, set())))  # it has no file to read
    return dict(sorted(code.items()))


def require_code(targets: list[str], code: Code) -> None:
    """Make sure that this process runs `code`. Once it does, the files may change."""
    if (request := digest([targets, code])) in _required:
        return
    found = load_code(targets)
    if changed := [name for name in found | code if found.get(name) != code.get(name)]:
        raise MibenchError(f"{changed[0]} was edited while the run was going. Start it again.")
    for target in targets:
        locate(target)
    _required.add(request)


def own_files(targets: Iterable[str]) -> list[Path]:
    """The user's files among those that `targets` depend on."""
    modules = _closure(target.rpartition(".")[0] for target in targets if not _is_ours(target))
    return [module.file for name, module in modules.items() if not _is_ours(name)]


def _is_ours(name: str) -> bool:
    return name.partition(".")[0] == "mibench"


def _closure(roots: Iterable[str]) -> dict[str, Module]:
    """`roots` and all that they import, short of installed libraries other than their own."""
    importlib.invalidate_caches()
    waiting = [name for name in roots if name and name != "__main__"]
    packages = {"mibench", *(name.partition(".")[0] for name in waiting)} - _LIBRARIES
    untouched = _is_untouched()
    modules: dict[str, Module] = {}
    seen = set()
    while waiting:
        name = waiting.pop()
        top = name.partition(".")[0]
        if name in seen or top in sys.stdlib_module_names or (top == "mibench" and untouched):
            continue
        seen.add(name)
        file = _find(name) if top in packages or not _is_installed(top) else None
        if file:
            modules[name] = _read(name, file, file.read_bytes())
            waiting += filter(None, [name.rpartition(".")[0], *modules[name].imports])
    return modules


def _places(top: str) -> tuple[str | None, list[str]]:
    """A top-level module's file and folders: where an import would now find it."""
    try:
        on_path = None if _is_ours(top) else PathFinder.find_spec(top)
        spec = on_path if on_path and on_path.origin else find_spec(top)
    except (ImportError, ValueError):
        spec = None
    return (spec.origin, list(spec.submodule_search_locations or [])) if spec else (None, [])


def _is_installed(top: str) -> bool:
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


@lru_cache(maxsize=1024)
def _read(name: str, file: Path, source: bytes) -> Module:
    try:
        tree = ast.parse(source, file)
    except SyntaxError as error:
        raise MibenchError(f"{file}, line {error.lineno}: {error.msg}. Correct it.") from error
    package = name if file.name == "__init__.py" else name.rpartition(".")[0]
    return Module(file, digest(_outline(tree)), list(_imports(tree, package)))


def _outline(node: Any) -> Any:
    """A syntax tree without docstrings, and alike in every version of Python."""
    if isinstance(node, list):
        return [_outline(each) for each in node if not _is_docstring(each)]
    if isinstance(node, ast.Constant):
        return ascii(node.value)
    if not isinstance(node, ast.AST):
        return node
    fields = {name: _outline(value) for name, value in ast.iter_fields(node) if value}
    if isinstance(node, ast.JoinedStr):
        fields["values"] = [part for part in fields.get("values", []) if part != "''"]
    return [type(node).__name__, {name: value for name, value in fields.items() if value}]


def _is_docstring(node: Any) -> bool:
    return isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant)


def _imports(node: ast.AST, package: str) -> Iterator[str]:
    """Names that may be modules: `from a import b` gives both `a` and `a.b`."""
    children = list(ast.iter_child_nodes(node))
    if isinstance(node, ast.Import):
        yield from (alias.name for alias in node.names)
    elif isinstance(node, ast.ImportFrom) and (package or not node.level):
        module = resolve_name("." * node.level + (node.module or ""), package)
        yield module
        yield from (f"{module}.{alias.name}" for alias in node.names)
    elif isinstance(node, ast.Call) and node.args and isinstance(node.args[0], ast.Constant):
        if ast.unparse(node.func).endswith(("import_module", "__import__")):
            yield str(node.args[0].value)
    elif isinstance(node, ast.If) and ast.unparse(node.test).endswith("TYPE_CHECKING"):
        children = list(node.orelse)
    for child in children:
        yield from _imports(child, package)


def _is_stale(name: str, module: Module, since: float) -> bool:
    """Whether this process may hold other code than the file. It imported none before `since`."""
    if name not in sys.modules:
        return False
    if name in _loaded:
        return _loaded[name] != module.digest
    elsewhere = getattr(sys.modules[name], "__file__", None) != str(module.file)
    return elsewhere or module.file.stat().st_mtime > since


def _refresh(modules: dict[str, Module]) -> None:
    if not modules:
        return
    import psutil

    started = psutil.Process().create_time() - 1  # it is known only to the second
    if any(_is_stale(name, module, started) for name, module in modules.items()):
        # All of them, since one that is unchanged may hold a name of one that changed.
        for name in modules:
            sys.modules.pop(name, None)
        _required.clear()
    for module in modules.values():
        # Python trusts its bytecode after an edit of the same length within the same second.
        bytecode = Path(cache_from_source(str(module.file)))
        if bytecode.exists() and bytecode.stat().st_mtime <= module.file.stat().st_mtime:
            bytecode.unlink(missing_ok=True)


def _live(home: str, name: str, seen: set[str]) -> Iterator[Any]:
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
                yield from _live(home, other, seen)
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
            if source and not _is_installed(source.partition(".")[0]):
                yield {each: module.digest for each, module in _closure([source]).items()}
            yield source, getattr(value, "__name__", "")
        elif value is None or isinstance(value, int | float | str | tuple | list | dict):
            yield json.dumps(value, default=lambda each: type(each).__name__, skipkeys=True)


@cache
def _package_files() -> dict[str, Path]:
    files = {}
    for file in sorted(PACKAGE.rglob("*.py")):
        parts = file.relative_to(PACKAGE.parent).with_suffix("").parts
        files[".".join(parts).removesuffix(".__init__")] = file
    return files


def _is_untouched() -> bool:
    """Whether mibench is as sealed, and was so when it was imported. Quicker than parsing it."""
    try:
        latest = max(file.stat().st_mtime for file in _package_files().values())
    except FileNotFoundError:
        return False
    return latest < mibench.IMPORTED and _bytes_at_import() == sealed()["bytes"]


@cache
def _bytes_at_import() -> str:
    return _package_bytes()


def _package_bytes() -> str:
    return digest([file.read_text("utf-8") for file in _package_files().values()])


@cache
def sealed() -> dict[str, Any]:
    return read_json(SEAL)


def describe_package() -> dict[str, Any]:
    """What `sealed.json` would hold for the files as they are."""
    files = _package_files().items()
    modules = {name: _read(name, file, file.read_bytes()).digest for name, file in files}
    return {"bytes": _package_bytes(), "modules": modules}


def seal() -> None:
    write_json(SEAL, describe_package())
