"""What a result was made with."""

import platform
from datetime import UTC, datetime
from functools import cache
from importlib.metadata import version
from typing import Any

from mibench import __version__

LIBRARIES = ("torch", "lightning", "numpy", "scipy", "scikit-learn", "pyriemann", "mne", "moabb")


@cache
def _versions() -> dict[str, str]:
    found = {library: version(library) for library in LIBRARIES}
    return {"mibench": __version__, "python": platform.python_version(), **found}


def provenance() -> dict[str, Any]:
    return {
        "time": datetime.now(UTC).isoformat(timespec="seconds"),
        "platform": platform.platform(),
        "versions": _versions(),
    }
