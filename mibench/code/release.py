"""The digests of mibench's own modules as they were released, in `sealed.json`."""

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
    """What `sealed.json` would hold for the files as they are."""
    files = _package_files().items()
    modules = {name: read_module(name, file, file.read_bytes()).digest for name, file in files}
    return {"bytes": _package_bytes(), "modules": modules}


def seal() -> None:
    write_json(SEAL, describe_package())


def is_untouched() -> bool:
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
def _package_files() -> dict[str, Path]:
    files = {}
    for file in sorted(PACKAGE.rglob("*.py")):
        parts = file.relative_to(PACKAGE.parent).with_suffix("").parts
        files[".".join(parts).removesuffix(".__init__")] = file
    return files
