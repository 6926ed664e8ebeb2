"""Processes that prepare subjects ahead of the command, and the memory that they may use."""

import logging
import multiprocessing
import os
import signal
import sys
import threading
import time
import warnings
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import suppress
from logging.handlers import BufferingHandler
from pathlib import Path

import psutil
from joblib import cpu_count, effective_n_jobs
from joblib.externals.loky import BrokenProcessPool, ProcessPoolExecutor

from mibench.data.source import Source
from mibench.errors import MibenchError

START_SECONDS = 1.0  # of a worker, before it imports what reads the files
IMPORT_SECONDS = 6.0  # at most, of the first subject's time
MEMORY_SHARE = 0.8  # of what is available

# What a worker would have shown: its log's records, and Python's warnings.
Told = tuple[list[tuple[str, int, str]], list[tuple[str, type[Warning], str, int]]]

# Under the mount point of each version of cgroups: the limit, the use, and the file cache in it.
_VERSION_1 = "memory", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_"
_VERSION_2 = "", "memory.max", "memory.current", ""

log = logging.getLogger(__name__)


def prepared_ahead(
    source: Source,
    arrivals: Iterator[str],
    n_subjects: int,
    prepare: Callable[[str], object],
    n_jobs: int,
) -> Iterator[str]:
    """Each of `arrivals` in turn, for the caller to `prepare`, which a worker may have done.

    The caller's first subjects show what one takes. Workers only fill the cache, so a subject on
    which one fails is the caller's again, and raises its error there.
    """
    seconds: list[float] = []
    largest = 0
    for subject in arrivals:
        largest, started = max(largest, _n_bytes(source, subject)), time.perf_counter()
        yield subject
        seconds.append(time.perf_counter() - started)
        n_left = n_subjects - len(seconds)
        n_workers = min(most_workers(source, n_jobs, peak_bytes()), n_left)
        if n_workers > 1 and _pays(seconds, n_left, n_workers):
            yield from _in_workers(source, arrivals, prepare, n_workers, largest)


def most_workers(source: Source, n_jobs: int, peak: float) -> int:
    """How many subjects may be prepared at a time, if each takes `peak` bytes."""
    is_worker = multiprocessing.current_process().name != "MainProcess"
    if n_jobs == 1 or is_worker or not source.reads_in_parallel:
        return 1
    n_fitting = int(MEMORY_SHARE * available_bytes() / peak)
    return max(min(effective_n_jobs(n_jobs), cpu_count(), n_fitting), 1)


def _pays(seconds: list[float], n_left: int, n_workers: int) -> bool:
    """The first of the subjects' `seconds` holds the imports, which each worker would repeat."""
    usual = min(seconds[1:], default=max(seconds[0] - IMPORT_SECONDS, 0))
    start = START_SECONDS + min(max(seconds[0] - usual, 0), IMPORT_SECONDS)
    n_rounds = -(-n_left // n_workers)
    return (n_left - n_rounds) * usual > 1.5 * start


def _n_bytes(source: Source, subject: str) -> int:
    with suppress(OSError):  # told when the file is read
        return sum(file.stat().st_size for file in source.files(subject))
    return 0


def _in_workers(
    source: Source,
    arrivals: Iterator[str],
    prepare: Callable[[str], object],
    n_workers: int,
    measured_bytes: int,
) -> Iterator[str]:
    """A subject takes this process's peak memory, and more if its files exceed `measured_bytes`."""
    room = MEMORY_SHARE * available_bytes() / peak_bytes()  # in subjects like the measured ones
    running: deque[tuple[str, float, Future[Told]]] = deque()
    pool = ProcessPoolExecutor(
        n_workers, initializer=start_worker, initargs=(os.getpid(), list(sys.path))
    )
    shown: dict = {}  # so that Python shows a repeated warning once
    broken = False

    def finish_oldest() -> str:
        nonlocal broken
        subject, _, future = running.popleft()
        while not future.done():
            time.sleep(0.01)  # on Windows, Ctrl-C does not interrupt the future's own wait
        if error := future.exception():
            if isinstance(error, BrokenProcessPool) and not broken:
                log.warning(
                    "A worker stopped unexpectedly, so the subjects are prepared one at a time."
                )
                broken = True
            return subject
        records, caught = future.result()
        for name, level, message in records:
            logging.getLogger(name).log(level, "%s", message)
        for warning in caught:
            warnings.warn_explicit(*warning, registry=shown)
        return subject

    try:
        while True:
            try:
                subject = next(arrivals, None)
            except MibenchError:  # a download failed, which must not cost the earlier subjects
                while running:
                    yield finish_oldest()
                raise
            if subject is None:
                break
            need = max(_n_bytes(source, subject) / max(measured_bytes, 1), 1)
            while running and (
                len(running) == n_workers or need + sum(each[1] for each in running) > room
            ):
                yield finish_oldest()
            running.append((subject, need, _submit(pool, prepare, subject)))
        while running:
            yield finish_oldest()
    finally:
        pool.shutdown(kill_workers=True)


def _submit(
    pool: ProcessPoolExecutor, prepare: Callable[[str], object], subject: str
) -> "Future[Told]":
    try:
        future = pool.submit(_telling, prepare, subject)
    except BrokenProcessPool as error:
        future = Future()
        future.set_exception(error)
    while not (future.running() or future.done()):
        time.sleep(0.001)  # loky's thread fails if the pool is stopped before it takes the call
    return future


def _telling(prepare: Callable[[str], object], subject: str) -> Told:
    handler, ours = BufferingHandler(sys.maxsize), logging.getLogger("mibench")
    ours.handlers, ours.propagate = [handler], False
    ours.setLevel(logging.INFO)
    with warnings.catch_warnings(record=True) as caught:
        prepare(subject)
    return (
        [(each.name, each.levelno, each.getMessage()) for each in handler.buffer],
        [(str(each.message), each.category, each.filename, each.lineno) for each in caught],
    )


def start_worker(parent: int, path: list[str]) -> None:
    """Leave Ctrl-C to the parent, and do not work on after it was killed."""

    def watch() -> None:
        with suppress(psutil.NoSuchProcess):
            process = psutil.Process(parent)
            # Only POSIX gives an orphan another parent.
            while process.is_running() and (sys.platform == "win32" or os.getppid() == parent):
                time.sleep(0.5)
        os._exit(1)

    sys.path[:] = path
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()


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
                left = int((folder / limit).read_bytes()) - int((folder / usage).read_bytes())
                yield max(left + _file_cache(folder, prefix), 0)


def _file_cache(folder: Path, prefix: str) -> int:
    """It counts as used, but gives way."""
    lines = (folder / "memory.stat").read_text("utf-8").splitlines()
    counts = dict(line.split() for line in lines)
    return sum(int(counts.get(f"{prefix}{state}_file", 0)) for state in ("active", "inactive"))


def peak_bytes() -> int:
    """The largest resident size that this process has had."""
    if sys.platform == "win32":
        return psutil.Process().memory_info().peak_wset
    import resource

    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak if sys.platform == "darwin" else 1024 * peak
