"""The digests of mibench's own modules as they were released, in `sealed.json`."""

import time
from functools import cache
from pathlib import Path
from typing import Any

import mibench
from mibench.code.reading import read_module
from mibench.storage import digest, read_json, write_json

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
