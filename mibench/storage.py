"""Files that appear whole or not at all, and the digests that name them."""

import hashlib
import json
import os
import shutil
import sys
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, TypeVar

from mibench._garbage import close_unused_maps
from mibench.errors import MibenchError

# Windows cannot move or replace what another program has open. A virus scanner or another
# command lets go of it soon, so we try again after each of these seconds.
RETRY_PAUSES = (0.01, 0.05, 0.25, 1, 3) if sys.platform == "win32" else ()

T = TypeVar("T")


def digest(content: Any) -> str:
    """Twelve hex digits that identify JSON-like content, whatever its key order; 1 equals 1.0."""
    canonical = json.loads(json.dumps(content), parse_int=float)
    return hashlib.sha256(json.dumps(canonical, sort_keys=True).encode()).hexdigest()[:12]


def file_sha256(file: Path) -> str:
    with file.open("rb") as handle:
        return hashlib.file_digest(handle, "sha256").hexdigest()


def changed_ns(file: Path) -> int:
    """When the file last changed. Copying and unpacking can set `st_mtime` back, but not this."""
    if sys.platform == "win32":  # where st_ctime is the time of creation
        import ctypes
        import msvcrt

        info = (ctypes.c_int64 * 5)()  # FILE_BASIC_INFO: created, read, written, changed, flags
        with file.open("rb") as opened:
            handle = ctypes.c_void_p(msvcrt.get_osfhandle(opened.fileno()))
            ctypes.windll.kernel32.GetFileInformationByHandleEx(
                handle, 0, info, ctypes.sizeof(info)
            )
        if info[3]:  # not every file system keeps it
            return 100 * info[3]
    return file.stat().st_ctime_ns


@contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """Yield a hidden name to write a file or folder to, and move it to `path` on success.

    A file replaces an older one. A folder yields to one that another process finished first.
    """
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = _hidden_beside(path)
    try:
        yield draft
        for file in filter(Path.is_file, [draft, *draft.rglob("*")]):
            with file.open("r+b") as handle:
                os.fsync(handle.fileno())
        _retrying(lambda: _move(draft, path))
    finally:
        if draft.is_dir():
            shutil.rmtree(draft)
        draft.unlink(missing_ok=True)


def remove_folder(folder: Path) -> None:
    """Move it away and then delete it, so that no part of it is left under its name.

    On Windows, this raises `PermissionError` while one of its files is open or mapped.
    """
    hidden = _hidden_beside(folder)
    with suppress(FileNotFoundError):
        for step in (lambda: folder.rename(hidden), lambda: shutil.rmtree(hidden)):
            try:
                step()
            except PermissionError:
                close_unused_maps()
                step()


def _hidden_beside(path: Path) -> Path:
    return path.with_name(f".draft-{uuid.uuid4().hex[:8]}-{path.name}")


def _move(draft: Path, path: Path) -> None:
    if draft.is_dir():
        with suppress(OSError):
            path.rmdir()  # Windows does not replace a folder, even an empty one
    try:
        draft.replace(path)
    except OSError:
        if not (draft.is_dir() and path.is_dir()):
            raise


def _retrying(action: Callable[[], T]) -> T:
    for seconds in RETRY_PAUSES:
        with suppress(PermissionError):
            return action()
        time.sleep(seconds)
    return action()


def write_text(path: Path, text: str) -> None:
    with atomic(path) as draft:
        draft.write_text(text, encoding="utf-8", newline="")


def write_json(path: Path, content: Any) -> None:
    write_text(path, json.dumps(content, indent=1, ensure_ascii=False) + "\n")


def read_json(path: Path, newest_format: int | None = None) -> Any:
    """Read a JSON file, and refuse it if its `format` is later than `newest_format`."""
    try:
        content = json.loads(_retrying(lambda: path.read_text(encoding="utf-8")))
    except (OSError, ValueError) as error:
        raise MibenchError(
            f"{path} is missing or damaged ({error}). Restore it, or delete {path.parent} and run "
            "the command that made it again."
        ) from error
    if newest_format is not None and content["format"] > newest_format:
        raise MibenchError(
            f"{path} has format {content['format']}, and this release reads up to "
            f"{newest_format}. Upgrade mibench."
        )
    return content
