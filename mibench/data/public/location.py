"""MNE's and MOABB's settings, read without the seconds that importing them takes."""

import json
import os
import re
from pathlib import Path

from mibench.errors import MibenchError

PATH_SETTING = re.compile(r"MNE_DATA|MNE_DATASETS_.+_PATH")
PROVIDER_SETTING = "MOABB_DOWNLOAD_PROVIDER"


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
