"""Marks on the files that were downloaded only to be prepared. They outlast an interruption."""

from contextlib import suppress
from pathlib import Path


def mark(path: Path, content: Path) -> None:
    """Mark `path` as temporary, just before the finished download `content` is moved there."""
    _mark_of(path).write_text(_stamp(content), encoding="utf-8")


def keep(path: Path) -> None:
    with suppress(OSError):  # mostly there is no mark, and the folder may be read-only
        _mark_of(path).unlink()


def delete_if_marked(path: Path) -> None:
    """A file that someone has since put in the place of a marked one stays."""
    with suppress(FileNotFoundError):
        if _mark_of(path).read_text(encoding="utf-8") == _stamp(path):
            path.unlink()
    keep(path)


def _mark_of(path: Path) -> Path:
    return path.with_name(f"{path.name}.temporary")


def _stamp(path: Path) -> str:
    status = path.stat()
    return f"{status.st_size} {status.st_mtime_ns}"
