"""What MOABB is kept from while it runs: the user's home, the terminal and the network."""

import io
import logging
import os
import socket
import sys
import tempfile
import threading
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, redirect_stderr, redirect_stdout
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from mibench.data.public.hosts import PATH_SETTING, PROVIDER_SETTING, path_settings

Fetch = Callable[[str, Path], None]  # downloads a URL to a path


class NetworkWanted(BaseException):
    """Not an `Exception`, which some of MOABB's loaders would swallow and then skip the file."""


@contextmanager
def environment(data_dir: Path | None, downloads: bool) -> Iterator[None]:
    """Point MOABB at the data. Left alone, it writes MNE's settings."""
    paths = path_settings(data_dir)
    with tempfile.TemporaryDirectory() as home:
        values = {key: str(path) for key, path in paths.items()}
        if not downloads:
            # MNE refuses a folder that does not exist, even when the files lie elsewhere.
            values |= {key: home for key, path in paths.items() if not path.is_dir()}
        # This only keeps MOABB from calling the mirror. Downloads follow the user's setting.
        values |= {"_MNE_FAKE_HOME_DIR": home, PROVIDER_SETTING: "upstream"}
        # MOABB imports Matplotlib, which would put a font list in the user's home.
        values["MPLCONFIGDIR"] = os.environ.get("MPLCONFIGDIR", home)
        replaced = [key for key in os.environ if key in values or PATH_SETTING.fullmatch(key)]
        before = {key: os.environ.pop(key) for key in replaced}
        os.environ.update(values)
        try:
            yield
        finally:
            for key in values:
                os.environ.pop(key, None)
            os.environ.update(before)


@contextmanager
def silence() -> Iterator[None]:
    nowhere = io.StringIO()
    with warnings.catch_warnings(action="ignore"), _output(nowhere, nowhere, logging.CRITICAL):
        yield


def aloud(fetch: Fetch) -> Fetch:
    """`fetch`, with the output as it is now even when it is called within `silence`."""
    return _output(sys.stdout, sys.stderr, logging.root.manager.disable)(fetch)


@contextmanager
def _output(stdout: Any, stderr: Any, disabled_level: int) -> Iterator[None]:
    before = logging.root.manager.disable
    logging.disable(disabled_level)
    try:
        with redirect_stdout(stdout), redirect_stderr(stderr):
            yield
    finally:
        logging.disable(before)


@contextmanager
def _replaced(owner: Any, name: str, value: Any) -> Iterator[None]:
    before = getattr(owner, name)
    setattr(owner, name, value)
    try:
        yield
    finally:
        setattr(owner, name, before)


@contextmanager
def offline() -> Iterator[None]:
    """Refuse this thread any connection. Other threads go on downloading."""
    look_up, thread = socket.getaddrinfo, threading.current_thread()

    def refuse(host: Any, *args: Any, **kwargs: Any) -> Any:
        if threading.current_thread() is thread:
            raise NetworkWanted(f"an answer from {host}")
        return look_up(host, *args, **kwargs)

    with _replaced(socket, "getaddrinfo", refuse):
        yield


@contextmanager
def verified_tls() -> Iterator[None]:
    """Overrule MOABB, which tells `requests` to accept any certificate."""
    from requests import Session

    merge = Session.merge_environment_settings

    def verifying(session: Any, url: Any, proxies: Any, stream: Any, verify: Any, cert: Any) -> Any:
        return merge(session, url, proxies, stream, verify or True, cert)

    with _replaced(Session, "merge_environment_settings", verifying):
        yield


@contextmanager
def served_from(files: Mapping[str, Path], fetch: Fetch | None) -> Iterator[None]:
    """Answer MOABB's requests from `files`, by the ends of their URLs, or from its own folders.

    Any other file is left to `fetch`. MOABB has no such hook, so its functions are replaced.
    """
    from moabb.datasets import download

    data_dl, retrieve = download.data_dl, download.retrieve

    def find(url: str, *args: Any, **kwargs: Any) -> str:
        for name, path in files.items():
            if urlsplit(url).path.endswith(f"/{name}"):
                return str(path)
        return data_dl(url, *args, **kwargs)

    def obtain(url: str, known_hash: Any, path: str, fname: str | None = None, **rest: Any) -> str:
        target = Path(path, fname or download.unique_file_name(url))
        if target.is_file():
            return str(target)
        if fetch is None:
            raise NetworkWanted(target.name)
        if urlsplit(url).scheme not in ("http", "https"):
            return retrieve(url, known_hash, fname=fname, path=path, **rest)
        fetch(url, target)
        return str(target)

    with ExitStack() as stack:
        for name, module in list(sys.modules.items()):
            if name.startswith("moabb.") and vars(module).get("data_dl") is data_dl:
                stack.enter_context(_replaced(module, "data_dl", find))
        stack.enter_context(_replaced(download, "retrieve", obtain))
        # MOABB hashes a file at every use, only to compare it with itself.
        stack.enter_context(_replaced(download, "file_hash", lambda path: None))
        yield
