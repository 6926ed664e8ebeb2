"""Downloading from servers that fail: one file whole, its progress, and a queue of subjects."""

import hashlib
import logging
import os
import shutil
import ssl
import threading
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass
from datetime import timedelta
from itertools import chain
from pathlib import Path
from queue import Empty, SimpleQueue

import httpx
from filelock import FileLock, Timeout
from rich.console import Console
from rich.filesize import decimal
from rich.progress import BarColumn, Progress, TextColumn

from mibench import __version__
from mibench.data.public._outages import Outages
from mibench.data.public.hosts import Hosts, Remote, create_folder
from mibench.data.public.integrity import file_fault, is_error_page, mark_kept, mark_temporary
from mibench.errors import MibenchError

PAUSES = (1, 2, 4, 8, 15, 30, 60, 60, 120)  # seconds before each retry; progress starts them anew
N_PAUSES_UNCONNECTED = 2  # before any server has answered, there is probably no network
LONGEST_WAIT = 300  # seconds; a host that asks for a longer pause counts as failed
N_DAMAGED = 3  # copies of one file from one address, before that is given up

SECONDS_BETWEEN_LINES = 30

N_AT_ONCE = 4  # subjects, counting the one that is being prepared
TEMPORARY_BYTES = 6e9  # of files that are not kept, unless a single subject has more

log = logging.getLogger(__name__)


class Stopped(Exception):
    """The download is no longer wanted."""


class Interrupted(Exception):
    """A failure that may pass."""


class GivenUp(Exception):
    """This address will not deliver the file."""


class HostFailed(GivenUp):
    """Its host will probably not deliver other files either."""


class Downloader:
    """Shared by the threads that download. They log nothing, and leave their `warnings` here."""

    def __init__(self, verify_tls: bool, keep_files: bool, outages: Outages | None = None) -> None:
        self.keep_files = keep_files
        self._outages = outages or Outages()
        self.warnings: list[str] = []
        self.stopped = threading.Event()
        self._connected = False
        # A range counts the bytes as they are sent, so they must not be compressed.
        headers = {"User-Agent": f"mibench/{__version__}", "Accept-Encoding": "identity"}
        try:
            self._client = httpx.Client(
                headers=headers, verify=verify_tls, follow_redirects=True, timeout=60
            )
        except (OSError, ImportError, ValueError) as error:
            raise MibenchError(
                f"Cannot set up a connection ({error}). Check SSL_CERT_FILE and the proxy "
                "variables in the environment."
            ) from error

    def close(self) -> None:
        self._client.close()

    def get(self, target: Path, remote: Remote) -> None:
        """Put the file at `target`, where it appears whole or not at all."""
        try:
            target.parent.mkdir(parents=True, exist_ok=True)
            with self._lock(target):
                if not target.is_file():
                    self._get_from_any(target, remote)
                    self._commit(target)
        except OSError as error:
            raise MibenchError(
                f"Cannot write {target} ({error.strerror}). Make room, name another folder with "
                "data_dir=..., or keep fewer files with dataset.keep_files=false."
            ) from error

    @contextmanager
    def _lock(self, target: Path) -> Iterator[None]:
        """Wait for any other command that is downloading the same file."""
        path = target.with_name(f"{target.name}.lock")
        lock = FileLock(path)
        while not lock.is_locked:
            self._pause(0)
            with suppress(Timeout):
                lock.acquire(timeout=0.5)
        try:
            yield
        finally:
            lock.release()
        with suppress(OSError):  # the file is there now, so nobody needs the lock again
            path.unlink()

    def _commit(self, target: Path) -> None:
        part = partial_file(target)
        with part.open("r+b") as file:
            os.fsync(file.fileno())
        if self.keep_files:
            mark_kept(target)
        else:
            mark_temporary(target, part)
        part.replace(target)

    def _get_from_any(self, target: Path, remote: Remote) -> None:
        failures: list[str] = []
        urls = list(remote.urls)
        while urls:
            url, *urls = self._outages.in_order(urls)
            host = httpx.URL(url).host
            if failures:
                self.warnings.append(f"{target.name}: {failures[-1]}. Trying {host}.")
            try:
                self._get_intact(url, target, remote)
            except GivenUp as failure:
                failures.append(f"{host} {failure}")
                if isinstance(failure, HostFailed):
                    self._outages.add_failure(url)
                    if urls:
                        self.warnings.append(
                            f"{host} has failed. For the remaining files, it is tried last."
                        )
            else:
                self._outages.add_success(url)
                return
        raise MibenchError(
            f"Cannot download {target}: {'; '.join(failures)}. Run again to resume, name a folder "
            "that holds a copy with 'dataset.folders=[...]', or leave the subject out with "
            "'subjects=[...]'."
        )

    def _get_intact(self, url: str, target: Path, remote: Remote) -> None:
        for _ in range(N_DAMAGED):
            self._get_whole(url, target, remote)
            fault = _fault(target, remote)
            if not fault:
                return
            partial_file(target).unlink()
            self.warnings.append(f"The download of {target.name} {fault}, and is discarded.")
        raise GivenUp(f"keeps sending a file that {fault}")

    def _get_whole(self, url: str, target: Path, remote: Remote) -> None:
        n_failures, furthest = 0, n_bytes_here(target)
        while True:
            self._wait_as_asked(url)
            try:
                self._get_rest(url, target, remote)
                return
            except (httpx.UnsupportedProtocol, httpx.TooManyRedirects) as error:
                raise GivenUp(f"cannot be asked ({error})") from error
            except (httpx.RequestError, Interrupted) as error:
                if _is_untrusted(error):
                    raise HostFailed(
                        f"has a certificate that cannot be verified ({error}); name your network's "
                        "certificate in SSL_CERT_FILE, or accept any certificate with "
                        "+dataset.verify_tls=false"
                    ) from error
                if n_bytes_here(target) > furthest:
                    n_failures, furthest = 0, n_bytes_here(target)
                cause = str(error).rstrip(".") or type(error).__name__
                if n_failures >= (len(PAUSES) if self._connected else N_PAUSES_UNCONNECTED):
                    raise HostFailed(f"failed {n_failures + 1} times in a row ({cause})") from error
                if n_failures == N_PAUSES_UNCONNECTED:  # the pauses now get long
                    self.warnings.append(
                        f"{httpx.URL(url).host} is not sending data ({cause}). Trying again for a "
                        "few minutes."
                    )
            self._pause(PAUSES[n_failures])
            n_failures += 1

    def _wait_as_asked(self, url: str) -> None:
        # While this thread waits, another may be told to wait longer.
        while seconds := self._outages.seconds_to_wait(url):
            if seconds > LONGEST_WAIT:
                raise HostFailed(f"asks for a pause of {seconds / 60:.0f} minutes")
            self.warnings.append(f"{httpx.URL(url).host} is busy. Waiting for as long as it asks.")
            self._pause(seconds)

    def _get_rest(self, url: str, target: Path, remote: Remote) -> None:
        """One request for what the partial file lacks."""
        start = n_bytes_here(target)
        if remote.size and start >= remote.size:
            return
        headers = {"Range": f"bytes={start}-"} if start else {}
        with self._client.stream("GET", url, headers=headers) as response:
            self._connected = True
            if response.status_code not in (200, 206):
                self._outages.add_pause(url, response.headers.get("Retry-After", ""))
            resumes = _resumes(response, target, start)
            if response.url.scheme != "https" and not remote.checksum:
                self.warnings.append(f"{response.url.host} sends its files without TLS.")
            chunks = response.iter_bytes()
            first = next(chunks, b"")
            if not resumes and is_error_page(first, target.suffix):
                raise Interrupted("it sends an error page, not data")
            with partial_file(target).open("ab" if resumes else "wb") as file:
                for chunk in chain([first], chunks):
                    self._pause(0)
                    file.write(chunk)
        if remote.size and n_bytes_here(target) < remote.size:
            raise Interrupted("the file ends early")

    def _pause(self, seconds: float) -> None:
        if self.stopped.wait(seconds):
            raise Stopped


def partial_file(target: Path) -> Path:
    return target.with_name(f"{target.name}.part")


def n_bytes_here(target: Path) -> int:
    """How much of a file has arrived."""
    for path in (partial_file(target), target):
        with suppress(OSError):
            return path.stat().st_size
    return 0


def _resumes(response: httpx.Response, target: Path, start: int) -> bool:
    """Whether the body goes on from byte `start`. A server may send the whole file instead."""
    status = response.status_code
    if status == 200:
        return False
    if status == 206 and response.headers.get("Content-Range", "").startswith(f"bytes {start}-"):
        return True
    if status in (206, 416):
        partial_file(target).unlink(missing_ok=True)
        raise Interrupted("it cannot resume")
    if status in (202, 408, 429) or status >= 500:
        raise Interrupted(f"HTTP {status}")
    raise GivenUp(f"answers HTTP {status}")


def _fault(target: Path, remote: Remote) -> str | None:
    part = partial_file(target)
    if not remote.checksum:
        return file_fault(part, target.suffix)
    algorithm, expected = remote.checksum
    with part.open("rb") as file:
        found = hashlib.file_digest(file, algorithm).hexdigest()
    return None if found == expected.lower() else "does not match its checksum"


def _is_untrusted(error: BaseException | None) -> bool:
    while error and not isinstance(error, ssl.SSLCertVerificationError):
        error = error.__cause__ or error.__context__
    return error is not None


class Meter:
    """A download's bytes, speed and time left: a bar on a terminal, and otherwise a line at times.

    It is shown only while the command waits, so that nothing else writes through the bar.
    """

    def __init__(self, name: str, total: float) -> None:
        console = Console(stderr=True)
        self._name, self._has_bar = name, console.is_terminal
        self._bar = Progress(
            BarColumn(20),
            TextColumn("{task.description}", markup=False),
            console=console,
            auto_refresh=False,
            transient=True,
            speed_estimate_period=120,
            get_time=time.monotonic,
        )
        self._task = self._bar.add_task("", total=total or None)
        self._last_line = time.monotonic()
        self._is_new = True
        self._said: set[str] = set()

    def show(self, n_bytes: int) -> None:
        if self._is_new:  # what an earlier command left says nothing of the speed
            self._bar.reset(self._task, completed=n_bytes)
            self._is_new = False
        self._bar.update(self._task, completed=n_bytes)
        if self._has_bar:
            self._bar.update(self._task, description=self._describe())
            self._bar.start()
            self._bar.refresh()
        elif time.monotonic() - self._last_line >= SECONDS_BETWEEN_LINES:
            self._last_line = time.monotonic()
            log.info("Downloading %s", self._describe())

    def hide(self) -> None:
        if self._bar.live.is_started:
            self._bar.stop()

    def warn(self, warnings: list[str]) -> None:
        """Log those of `warnings` that are new."""
        for warning in list(warnings):
            if warning not in self._said:
                self._said.add(warning)
                self.hide()
                log.warning("%s", warning)

    def _describe(self) -> str:
        (task,) = self._bar.tasks
        text = f"{self._name}: {decimal(int(task.completed))}"
        if task.total:
            text += f" of {decimal(int(task.total))}"
        if task.speed:
            text += f", {decimal(int(task.speed))}/s"
        if task.time_remaining:
            text += f", {timedelta(seconds=task.time_remaining)} left"
        return text


@dataclass
class DownloadQueue:
    """What one command lacks of a set, downloaded a little ahead of whoever prepares it."""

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

        downloader = Downloader(self.hosts.verify_tls, self.keep_files, self.hosts.outages)
        with closing(downloader):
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
        create_folder(self.folder)
        free = shutil.disk_usage(self.folder).free
        sizes = sorted(self._sizes(), reverse=True)
        remedy = "Make room, or name another folder with data_dir=..."
        if self.keep_files:
            remedy += (
                " With dataset.keep_files=false, a subject's files are deleted once its trials are "
                "prepared."
            )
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
    queue = DownloadQueue(hosts, target.parent, {"": {target: hosts.remote_at(url)}}, 0, keep_files)
    queue.check_space()
    log.info("Downloading %s to %s", queue.describe_size(), target)
    list(queue.arrivals())
