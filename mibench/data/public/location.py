"""Where MNE keeps datasets, found without the seconds that importing MNE takes."""

import json
import os
import re
from pathlib import Path

from mibench.errors import MibenchError

PATH_SETTING = re.compile(r"MNE_DATA|MNE_DATASETS_.+_PATH")


def path_settings(data_dir: Path | None) -> dict[str, Path]:
    """`MNE_DATA` and each `MNE_DATASETS_<SIGN>_PATH`. A `data_dir` replaces them all."""
    if data_dir is not None:
        return {"MNE_DATA": data_dir}
    home = Path(os.environ.get("_MNE_FAKE_HOME_DIR") or Path.home())
    settings = {"MNE_DATA": home / "mne_data"}
    for key, value in {**_saved_settings(home), **os.environ}.items():
        if value and PATH_SETTING.fullmatch(key):
            settings[key] = Path(value).expanduser().absolute()
    return settings


def dataset_root(data_dir: Path | None, folder: str = "") -> Path:
    """The directory that holds `folder`, a path that starts with `MNE-<sign>-data`."""
    sign = folder.split("/")[0].removeprefix("MNE-").removesuffix("-data").upper()
    settings = path_settings(data_dir)
    return settings.get(f"MNE_DATASETS_{sign}_PATH", settings["MNE_DATA"])


def _saved_settings(home: Path) -> dict[str, str]:
    if os.name == "nt" and Path(os.environ.get("APPDATA", home), ".mne").is_dir():
        home = Path(os.environ.get("APPDATA", home))
    file = home / ".mne" / "mne-python.json"
    try:
        return json.loads(file.read_text(encoding="utf-8")) if file.exists() else {}
    except (OSError, ValueError) as error:
        raise MibenchError(
            f"MNE's settings in {file} cannot be read ({error}). Repair the file, or name the "
            "data's folder with data_dir=..."
        ) from error
