"""Where a file can be had: from NEMAR's mirror, which lists checksums, or from its authors."""

import io
import logging
from contextlib import redirect_stdout
from dataclasses import dataclass, replace
from functools import cached_property
from urllib.parse import urlsplit

from mibench.data.public.location import PROVIDER_SETTING, download_provider
from mibench.errors import MibenchError

NEMAR = "https://data.nemar.org/"

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Remote:
    """A file on a server."""

    urls: tuple[str, ...]  # tried in turn
    size: int | None = None  # bytes
    checksum: tuple[str, str] | None = None  # hashlib's name of the algorithm, and the hex digest


class Hosts:
    """One set's mirror and its authors' host, in the order that the user's MOABB setting asks."""

    def __init__(
        self, name: str, nemar_id: str | None, mirror: str = NEMAR, verify_tls: bool = True
    ) -> None:
        self.name, self.nemar_id, self.mirror, self.verify_tls = name, nemar_id, mirror, verify_tls
        if not verify_tls:
            log.warning("dataset.verify_tls=false: any server can pose as the data's host.")
        self.provider = download_provider()
        self._unverified: set[str | None] = set()

    @cached_property
    def mirrored(self) -> dict[str, Remote]:
        """The mirror's copies of the authors' files, by the authors' names."""
        if self.provider == "upstream" or not self.nemar_id:
            return {}
        import httpx
        from nemar import NemarError

        try:
            return _list_mirror(self.mirror, self.nemar_id)
        except (NemarError, httpx.HTTPError, OSError, ValueError) as error:
            failure = f"The NEMAR mirror does not list {self.name} ({error})."
            if self.provider == "nemar":
                raise MibenchError(
                    f"{failure} Check the network, or set {PROVIDER_SETTING}=auto to allow the "
                    "authors' host."
                ) from error
            log.warning("%s Trying the authors' host.", failure)
            return {}

    def remote(self, name: str, upstream: Remote | None) -> Remote:
        """Every address of a file. The mirror's checksum holds for the authors' copy too."""
        remote = self._choose(name, upstream)
        host = urlsplit(remote.urls[0]).hostname
        if not remote.checksum and host not in self._unverified:
            self._unverified.add(host)
            log.warning(
                "No checksum is known for the files from %s. Only their lengths and headers are "
                "checked.",
                host,
            )
        return remote

    def remote_at(self, url: str) -> Remote:
        """The file that MOABB knows as `url`. The mirror names it by the end of that."""
        parts = urlsplit(url).path.split("/")
        ends = ["/".join(parts[start:]) for start in range(len(parts))]
        name = next((end for end in ends if end in self.mirrored), ends[-1])
        return self.remote(name, Remote((url,)))

    def _choose(self, name: str, upstream: Remote | None) -> Remote:
        if self.provider == "nemar":
            upstream = None
        if mirrored := self.mirrored.get(name):
            return replace(mirrored, urls=mirrored.urls + (upstream.urls if upstream else ()))
        if upstream:
            return upstream
        if self.provider == "nemar":
            raise MibenchError(
                f"The NEMAR mirror has no {name} of {self.name}. Set {PROVIDER_SETTING}=auto to "
                "allow the authors' host."
            )
        raise MibenchError(f"No host lists {name} of {self.name}. Check dataset.patterns.")


def _list_mirror(mirror: str, nemar_id: str) -> dict[str, Remote]:
    from nemar import NEMARClient

    # The client prints each retry.
    with NEMARClient(data_url=mirror, max_retries=2) as client, redirect_stdout(io.StringIO()):
        index = client.fetch_index(nemar_id)
        manifest = client.fetch_manifest(index, index.resolve_version())
    listed = {}
    for file in manifest:
        folder, _, name = file.path.partition("/")
        if folder != "sourcedata":
            continue
        # The first address may be signed and expire; the second lasts.
        urls = tuple(dict.fromkeys(filter(None, [file.url, file.bytes_url])))
        checksums = [("sha256", file.sha256), ("md5", file.md5)]
        checksum = next(((kind, value) for kind, value in checksums if value), None)
        listed[name] = Remote(urls, file.size, checksum)
    return listed
