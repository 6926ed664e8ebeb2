"""Where a public file comes from, and where it is stored.

It comes from NEMAR's mirror, which lists checksums, or from its authors. MNE's and MOABB's settings
are read without the seconds that importing those libraries takes.
"""

import io
import json
import logging
import os
import re
from contextlib import redirect_stdout
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from urllib.parse import urlsplit

from mibench.data.public._outages import Outages
from mibench.errors import MibenchError

NEMAR = "https://data.nemar.org/"

PATH_SETTING = re.compile(r"MNE_DATA|MNE_DATASETS_.+_PATH")
PROVIDER_SETTING = "MOABB_DOWNLOAD_PROVIDER"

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
        self.outages = Outages()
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


def path_settings(data_dir: Path | None) -> dict[str, Path]:
    """`MNE_DATA` and each `MNE_DATASETS_<SIGN>_PATH`. A `data_dir` replaces them all."""
    if data_dir is not None:
        return {"MNE_DATA": data_dir}
    settings = {"MNE_DATA": _home() / "mne_data"}
    for key, value in _settings().items():
        if value and PATH_SETTING.fullmatch(key):
            settings[key] = Path(value).expanduser().absolute()
    return settings


def dataset_root(data_dir: Path | None, folder: str = "") -> Path:
    """The directory that holds `folder`, a path that starts with `MNE-<sign>-data`."""
    sign = folder.split("/")[0].removeprefix("MNE-").removesuffix("-data").upper()
    settings = path_settings(data_dir)
    return settings.get(f"MNE_DATASETS_{sign}_PATH", settings["MNE_DATA"])


def create_folder(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise MibenchError(
            f"Cannot create {folder} ({error.strerror}). Name another with data_dir=..."
        ) from error


def nemar_folders(data_dir: Path | None, nemar_id: str) -> list[Path]:
    """Where MOABB's own `download()` may have put a set's files."""
    roots = dict.fromkeys(path_settings(data_dir).values())
    return [root / "NEMAR" / nemar_id / "sourcedata" for root in roots]


def download_provider() -> str:
    """`nemar`, `upstream` (the authors' host), or `auto` for the first of these that works."""
    provider = str(_settings().get(PROVIDER_SETTING) or "auto")
    if provider.lower() not in ("auto", "nemar", "upstream"):
        raise MibenchError(
            f"{PROVIDER_SETTING} is {provider!r}, in the environment or in MNE's settings. Set it "
            "to auto, nemar or upstream."
        )
    return provider.lower()


def _home() -> Path:
    return Path(os.environ.get("_MNE_FAKE_HOME_DIR") or Path.home())


def _settings() -> dict[str, str]:
    """MNE's saved settings, and over them the environment."""
    home = _home()
    if os.name == "nt" and Path(os.environ.get("APPDATA", home), ".mne").is_dir():
        home = Path(os.environ.get("APPDATA", home))
    file = home / ".mne" / "mne-python.json"
    try:
        saved = json.loads(file.read_text(encoding="utf-8")) if file.exists() else {}
    except (OSError, ValueError) as error:
        raise MibenchError(
            f"MNE's settings in {file} cannot be read ({error}). Repair or delete the file."
        ) from error
    return {**saved, **os.environ}
