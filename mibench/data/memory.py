"""How much memory there is to use, and how much this process has used."""

import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil

# Under the mount point of each version of cgroups: the limit, the use, and the file cache in it.
_VERSION_1 = "memory", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_"
_VERSION_2 = "", "memory.max", "memory.current", ""


def available_bytes(root: Path = Path("/")) -> int:
    """What the machine has free, or less where a container or a SLURM job sets a limit."""
    return min([psutil.virtual_memory().available, *_left_in_cgroups(root)])


def _left_in_cgroups(root: Path) -> Iterator[int]:
    """The room under the limit of each group that this process is in, parents included."""
    try:
        lines = (root / "proc/self/cgroup").read_text("utf-8").splitlines()
    except OSError:
        return
    for _, controllers, name in (line.split(":", 2) for line in lines):
        if controllers and "memory" not in controllers.split(","):
            continue
        mount, limit, usage, prefix = _VERSION_1 if controllers else _VERSION_2
        group = Path(name.lstrip("/"))
        for folder in (root / "sys/fs/cgroup" / mount / each for each in (group, *group.parents)):
            with suppress(OSError, ValueError):  # no such group here, or "max" for no limit
                left = int((folder / limit).read_text()) - int((folder / usage).read_text())
                yield max(left + _file_cache(folder, prefix), 0)


def _file_cache(folder: Path, prefix: str) -> int:
    """It counts as used, but gives way."""
    counts = dict(line.split() for line in (folder / "memory.stat").read_text().splitlines())
    return sum(int(counts.get(f"{prefix}{state}_file", 0)) for state in ("active", "inactive"))


def peak_bytes() -> int:
    """The largest resident size that this process has had."""
    if sys.platform == "win32":
        return psutil.Process().memory_info().peak_wset
    import resource

    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak if sys.platform == "darwin" else 1024 * peak
