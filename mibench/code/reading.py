"""A module's file as a digest, which comments and docstrings do not change, and its imports."""

import ast
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from importlib.util import resolve_name
from pathlib import Path
from typing import Any

from mibench.errors import MibenchError
from mibench.storage import digest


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
