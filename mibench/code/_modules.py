"""Modules as files: their digests, what they import, and how mibench's were when sealed."""

import ast
import importlib
import sys
import time
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cache, lru_cache
from importlib.machinery import PathFinder
from importlib.util import find_spec, resolve_name
from pathlib import Path
from typing import Any

import mibench
from mibench.errors import MibenchError
from mibench.storage import digest, read_json, write_json


@dataclass(frozen=True)
class Module:
    file: Path
    digest: str
    imports: list[str]


@lru_cache(maxsize=1024)
def read_module(name: str, file: Path, source: bytes) -> Module:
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
    elif isinstance(node, ast.Call) and node.args:
        if ast.unparse(node.func).endswith(("import_module", "__import__")):
            name = _spelling(node.args[0])
            yield package + name if name.startswith(".") else name
    elif isinstance(node, ast.If) and ast.unparse(node.test).endswith("TYPE_CHECKING"):
        children = list(node.orelse)
    for child in children:
        yield from _imports(child, package)


def _spelling(node: ast.AST) -> str:
    """A text as far as the code spells it out, and then `*`."""
    if isinstance(node, ast.Constant):
        return str(node.value)
    if isinstance(node, ast.JoinedStr | ast.BinOp):
        first = node.left if isinstance(node, ast.BinOp) else node.values[0]
        return _spelling(first).partition("%")[0].removesuffix("*") + "*"
    return "*"


PACKAGE = Path(mibench.__file__).parent
SEAL = PACKAGE / "sealed.json"


@cache
def sealed() -> dict[str, Any]:
    return read_json(SEAL)


def describe_package() -> dict[str, Any]:
    """The digests of the files as they are. Equal `bytes` spare a command from parsing them."""
    files = _package_files().items()
    modules = {name: read_module(name, file, file.read_bytes()).digest for name, file in files}
    return {"bytes": _package_bytes(), "modules": modules}


def seal(versions: dict[str, int] | None = None) -> None:
    """Record the files as they are, with the components' results `versions`. It checks nothing."""
    write_json(SEAL, describe_package() | {"versions": versions or sealed()["versions"]})
    sealed.cache_clear()


def is_untouched() -> bool:
    """Whether mibench is as sealed, and was so when it was imported. Quicker than parsing it."""
    if any(written_since(file, mibench.IMPORTED) for file in _package_files().values()):
        return False
    return _bytes_at_import() == sealed()["bytes"]


def written_since(file: Path, moment: float) -> bool:
    """A time in the future comes from another machine's clock, and says nothing."""
    try:
        return moment < file.stat().st_mtime <= time.time() + 2
    except FileNotFoundError:
        return True


@cache
def _bytes_at_import() -> str:
    return _package_bytes()


def _package_bytes() -> str:
    return digest([file.read_text("utf-8") for file in _package_files().values()])


@cache
def _package_files() -> dict[str, Path]:
    files = {}
    for file in sorted(PACKAGE.rglob("*.py")):
        parts = file.relative_to(PACKAGE.parent).with_suffix("").parts
        files[".".join(parts).removesuffix(".__init__")] = file
    return files


# Their classes may be targets, such as a callback. They count by name, as other libraries do.
LIBRARIES = {"torch", "lightning", "pytorch_lightning", "braindecode", "sklearn"}
LIBRARIES |= {"pyriemann", "mne", "moabb"}


def is_ours(name: str) -> bool:
    return name.partition(".")[0] == "mibench"


def closure(roots: Iterable[str]) -> dict[str, Module]:
    """`roots` and all that they import, short of installed libraries other than their own."""
    importlib.invalidate_caches()
    waiting = [name for name in roots if name and name != "__main__"]
    packages = {"mibench", *(name.partition(".")[0] for name in waiting)} - LIBRARIES
    untouched = cache(is_untouched)  # only if needed: asking for files' times is slow on Windows
    modules: dict[str, Module] = {}
    seen = set()
    while waiting:
        name = waiting.pop()
        top = name.partition(".")[0]
        if name in seen or top in sys.stdlib_module_names or (top == "mibench" and untouched()):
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
