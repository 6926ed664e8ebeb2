"""What the cache holds, for a user to see and trim."""

import shutil
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mibench.errors import MibenchError
from mibench.storage import read_json, write_json

SECONDS_A_DAY = 86400
KINDS = ("trials", "inputs", "stages")


@dataclass(frozen=True)
class Entry:
    """A dataset's subjects under one preprocessing, folds' shared work, or what is of no use."""

    folder: Path
    about: dict[str, Any]  # empty if it is of no use
    n_subjects: int
    n_bytes: int
    idle_days: float

    @property
    def only_copy(self) -> bool:
        """Whether its downloads were deleted, so that preparing it again fetches them again."""
        return not self.about.get("files_kept", True)

    def remove(self) -> None:
        shutil.rmtree(self.folder)


def mark_used(folder: Path, about: dict[str, Any]) -> None:
    """Describe an entry in its `about.json`, whose time says when it was last used."""
    file = folder / "about.json"
    try:
        read_json(file)
    except MibenchError:
        write_json(file, about)
    else:
        file.touch()


def entries(cache_dir: Path) -> list[Entry]:
    """The most recently used first."""
    earlier_layout = [cache_dir / "subjects", cache_dir / "studies"]
    shelves = [each for kind in KINDS for each in cache_dir.glob(f"{kind}/*")]
    folders = filter(Path.is_dir, [*shelves, *earlier_layout])
    return sorted(map(_entry, folders), key=lambda entry: entry.idle_days)


def _entry(folder: Path) -> Entry:
    try:
        about, used = read_json(folder / "about.json"), (folder / "about.json").stat().st_mtime
    except MibenchError:
        about, used = {}, folder.stat().st_mtime
    n_bytes = sum(file.stat().st_size for file in folder.rglob("*") if file.is_file())
    n_subjects = len({file.parent for file in folder.glob("[!.]*/*.npy")})
    return Entry(folder, about, n_subjects, n_bytes, (time.time() - used) / SECONDS_A_DAY)
