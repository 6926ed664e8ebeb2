"""Getting one file whole from servers that fail: retrying, resuming and verifying."""

import hashlib
import os
import ssl
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import chain
from pathlib import Path

import httpx
from filelock import FileLock, Timeout

from mibench import __version__
from mibench.data.public import temporary
from mibench.data.public.hosts import Remote
from mibench.data.public.integrity import file_fault, is_error_page
from mibench.errors import MibenchError

PAUSES = (1, 2, 4, 8, 15, 30, 60, 60, 120)  # seconds before each retry; progress starts them anew
N_PAUSES_UNCONNECTED = 2  # before any server has answered, there is probably no network
N_DAMAGED = 3  # copies of one file from one address, before that is given up


class Stopped(Exception):
    """The download is no longer wanted."""


class Interrupted(Exception):
    """A failure that may pass."""


class GivenUp(Exception):
    """This address will not deliver the file."""


class Downloader:
    """Shared by the threads that download. They log nothing, and leave their `warnings` here."""

    def __init__(self, verify_tls: bool, keep_files: bool) -> None:
        self.keep_files = keep_files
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
            temporary.keep(target)
        else:
            temporary.mark(target, part)
        part.replace(target)

    def _get_from_any(self, target: Path, remote: Remote) -> None:
        failures: list[str] = []
        for url in remote.urls:
            host = httpx.URL(url).host
            if failures:
                self.warnings.append(f"{target.name}: {failures[-1]}. Trying {host}.")
            try:
                self._get_intact(url, target, remote)
                return
            except GivenUp as failure:
                failures.append(f"{host} {failure}")
        raise MibenchError(
            f"Cannot download {target}: {'; '.join(failures)}. Run again to resume, name a folder "
            "that holds a copy with 'dataset.folders=[...]', or leave the subject out with "
            "subjects=[...]."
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
            try:
                self._get_rest(url, target, remote)
                return
            except (httpx.UnsupportedProtocol, httpx.TooManyRedirects) as error:
                raise GivenUp(f"cannot be asked ({error})") from error
            except (httpx.RequestError, Interrupted) as error:
                if _is_untrusted(error):
                    raise GivenUp(
                        f"has a certificate that cannot be verified ({error}); name your "
                        "network's own in SSL_CERT_FILE, or accept any with "
                        "+dataset.verify_tls=false"
                    ) from error
                if n_bytes_here(target) > furthest:
                    n_failures, furthest = 0, n_bytes_here(target)
                if n_failures >= (len(PAUSES) if self._connected else N_PAUSES_UNCONNECTED):
                    cause = str(error).rstrip(".") or type(error).__name__
                    raise GivenUp(f"failed {n_failures + 1} times in a row ({cause})") from error
            self._pause(PAUSES[n_failures])
            n_failures += 1

    def _get_rest(self, url: str, target: Path, remote: Remote) -> None:
        """One request for what the partial file lacks."""
        start = n_bytes_here(target)
        if remote.size and start >= remote.size:
            return
        headers = {"Range": f"bytes={start}-"} if start else {}
        with self._client.stream("GET", url, headers=headers) as response:
            self._connected = True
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
