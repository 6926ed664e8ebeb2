"""What one command has learned about servers that fail, or that ask it to wait."""

import time
from collections.abc import Iterable
from datetime import UTC
from email.utils import parsedate_to_datetime
from urllib.parse import urlsplit


class Outages:
    """Shared by all downloads of a set, so that only the first files wait for a failed host."""

    def __init__(self) -> None:
        self._n_failures: dict[str, int] = {}
        self._busy_until: dict[str, float] = {}

    def in_order(self, urls: Iterable[str]) -> list[str]:
        """The addresses, with those of failed hosts last: they may still have recovered."""
        return sorted(urls, key=lambda url: self._n_failures.get(_host(url), 0))

    def add_failure(self, url: str) -> None:
        self._n_failures[_host(url)] = self._n_failures.get(_host(url), 0) + 1

    def add_success(self, url: str) -> None:
        self._n_failures.pop(_host(url), None)

    def add_pause(self, url: str, retry_after: str) -> None:
        """Note a `Retry-After` header, which holds for every file of the host."""
        seconds = max(_seconds(retry_after), self.seconds_to_wait(url))
        self._busy_until[_host(url)] = time.monotonic() + seconds

    def seconds_to_wait(self, url: str) -> float:
        now = time.monotonic()
        return max(self._busy_until.get(_host(url), now) - now, 0)


def _host(url: str) -> str:
    return urlsplit(url).netloc


def _seconds(retry_after: str) -> float:
    """The header holds either seconds or a date. Anything else asks for no pause."""
    try:
        if retry_after.isdecimal():
            return float(int(retry_after))
        date = parsedate_to_datetime(retry_after)
        return date.replace(tzinfo=date.tzinfo or UTC).timestamp() - time.time()
    except (ValueError, OverflowError):
        return 0
