"""Downloading several subjects at once, a little ahead of whoever prepares them."""

import logging
import shutil
import threading
import time
from collections.abc import Iterator
from contextlib import closing, suppress
from dataclasses import dataclass
from pathlib import Path
from queue import Empty, SimpleQueue

from rich.filesize import decimal

from mibench.data.public.download import Downloader, n_bytes_here
from mibench.data.public.hosts import Hosts, Remote
from mibench.data.public.progress import Meter
from mibench.errors import MibenchError

N_AT_ONCE = 4  # subjects, counting the one that is being prepared
TEMPORARY_BYTES = 6e9  # of files that are not kept, unless a single subject has more

log = logging.getLogger(__name__)


@dataclass
class Batch:
    """What one command lacks of a set."""

    hosts: Hosts
    folder: Path
    files: dict[str, dict[Path, Remote]]  # each subject's, fetched in this order
    usual_size: float  # bytes of a file that no host lists; 0 if that is unknown
    keep_files: bool

    def arrivals(self) -> Iterator[str]:
        """Each subject once its files are whole. Closing this stops the downloads."""
        waiting, n_at_once = list(self.files), self._n_at_once()
        running: dict[str, threading.Thread] = {}
        finished: SimpleQueue[tuple[str, Exception | None]] = SimpleQueue()
        meter, n_bytes_done = Meter(self.hosts.name, sum(self._sizes())), 0

        def download(subject: str) -> None:
            try:
                for target, remote in self.files[subject].items():
                    downloader.get(target, remote)
            except Exception as error:
                finished.put((subject, error))
            else:
                finished.put((subject, None))

        with closing(Downloader(self.hosts.verify_tls, self.keep_files)) as downloader:
            try:
                while waiting or running:
                    while waiting and len(running) < n_at_once:
                        subject = waiting.pop(0)
                        # As a daemon, a thread on a stalled connection cannot hold up an exit.
                        running[subject] = threading.Thread(
                            target=download, args=[subject], name="download", daemon=True
                        )
                        running[subject].start()
                    outcome = None
                    while outcome is None:
                        meter.show(n_bytes_done + sum(map(self._n_bytes_here, running)))
                        with suppress(Empty):
                            outcome = finished.get(timeout=0.25)
                        meter.warn(downloader.warnings)
                    meter.hide()
                    subject, error = outcome
                    if error:
                        raise error
                    del running[subject]
                    n_bytes_done += self._n_bytes_here(subject)
                    yield subject
            finally:
                meter.hide()
                downloader.stopped.set()
                deadline = time.monotonic() + 2
                for thread in running.values():
                    thread.join(max(deadline - time.monotonic(), 0))

    def describe_size(self) -> str:
        total = int(sum(self._sizes()))
        return f"about {decimal(total)}" if total else "an unknown amount"

    def _sizes(self) -> list[float]:
        """Each subject's bytes."""
        return [
            sum(remote.size or self.usual_size for remote in files.values())
            for files in self.files.values()
        ]

    def _n_bytes_here(self, subject: str) -> int:
        return sum(map(n_bytes_here, self.files[subject]))

    def _n_at_once(self) -> int:
        return N_AT_ONCE if self.keep_files else n_temporary(max(*self._sizes(), 1))

    def check_space(self) -> None:
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            free = shutil.disk_usage(self.folder).free
        except OSError as error:
            raise MibenchError(
                f"Cannot create {self.folder} ({error.strerror}). Name another with data_dir=..."
            ) from error
        sizes = sorted(self._sizes(), reverse=True)
        remedy = "Make room, or name another folder with data_dir=..."
        if self.keep_files:
            remedy += " With dataset.keep_files=false, a subject's files go once it is prepared."
        else:
            sizes = sizes[: self._n_at_once()]
        needed = sum(sizes) - sum(map(self._n_bytes_here, self.files))
        if needed > free:
            raise MibenchError(
                f"{self.hosts.name} needs about {decimal(int(needed))} in {self.folder}, which has "
                f"{decimal(free)} free. {remedy}"
            )


def n_temporary(n_bytes: float) -> int:
    """How many subjects of `n_bytes` are on disk at a time, if their files are not kept."""
    return min(max(int(TEMPORARY_BYTES / n_bytes), 1), N_AT_ONCE)


def fetch_file(hosts: Hosts, keep_files: bool, url: str, target: Path) -> None:
    """Download a single file that MOABB asks for."""
    batch = Batch(hosts, target.parent, {"": {target: hosts.remote_at(url)}}, 0, keep_files)
    batch.check_space()
    log.info("Downloading %s to %s", batch.describe_size(), target)
    list(batch.arrivals())
