"""What a result was made with."""

import json
import os
import platform
import subprocess
from collections.abc import Sequence
from datetime import UTC, datetime
from functools import cache
from importlib.metadata import PackageNotFoundError, distribution, version
from pathlib import Path
from typing import Any

from mibench import __version__

LIBRARIES = ("torch", "lightning", "numpy", "scipy", "scikit-learn", "pyriemann", "mne", "moabb")


def provenance(own_files: Sequence[Path] = ()) -> dict[str, Any]:
    """`commit` is mibench's, and `own_commit` that of the first of the user's `own_files`."""
    return {
        "time": datetime.now(UTC).isoformat(timespec="seconds"),
        "platform": platform.platform(),
        "versions": versions(),
        "commit": _our_commit(),
        "own_commit": _commit(own_files[0]) if own_files else None,
    }


@cache
def versions() -> dict[str, str]:
    found = {library: version(library) for library in LIBRARIES}
    return {"mibench": __version__, "python": platform.python_version(), **found}


@cache
def _our_commit() -> str | None:
    """Of the checkout, or the one that pip installed from a git address."""
    try:
        origin = json.loads(distribution("mibench").read_text("direct_url.json") or "{}")
    except PackageNotFoundError:
        origin = {}
    return _commit(Path(__file__)) or origin.get("vcs_info", {}).get("commit_id")


def _commit(file: Path) -> str | None:
    """The commit of the repository that tracks `file`, with `-dirty` if it has edits."""

    def git(*arguments: str) -> str:
        environment = os.environ | {"GIT_OPTIONAL_LOCKS": "0"}
        return subprocess.check_output(
            ["git", *arguments], cwd=file.parent, env=environment, stderr=subprocess.DEVNULL
        ).decode(errors="replace")

    try:
        git("ls-files", "--error-unmatch", "--", file.name)
        commit = git("rev-parse", "HEAD").strip()
        return f"{commit}-dirty" if git("status", "--porcelain", "-uno") else commit
    except (OSError, subprocess.CalledProcessError):
        return None
