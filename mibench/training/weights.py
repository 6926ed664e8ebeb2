"""`model.weights` as a place on this machine, and what the released weights have seen."""

import logging
from pathlib import Path

from mibench.errors import MibenchError
from mibench.storage import file_sha256

RELEASED = "released"
RELEASED_URL = (
    "https://raw.githubusercontent.com/Serpeve/EEGSym/26a19bf26b9665e6590acc3d4e67eec04a47b415"
)
RELEASED_SHA256 = {
    8: "f60ddd220cf48dd18dd9706c5389c70a244fe878610021c2ed97d40105145b2b",
    16: "d7512e0a61ccd6c93a9b75956a9e6544469e2eaddcca1dc942a0a64f85671f4b",
}
# By their classes' names in MOABB, which does not have the last one yet.
RELEASED_SAW = ("PhysionetMI", "Lee2019_MI", "Kaya2018", "Stieger2021", "Meng2019")


def weights_path(setting: str, n_chans: int) -> Path:
    """A Keras file, or the folder that holds a decoder.json. `released` is fetched if need be."""
    return _fetch_released(n_chans) if setting == RELEASED else local_weights(setting)


def local_weights(setting: str) -> Path:
    path = Path(setting).expanduser().absolute()
    if path.is_file() and path.suffix.lower() not in (".json", ".safetensors"):
        return path
    for folder in (path.parent,) if path.is_file() else (path, path / "decoder"):
        if (folder / "decoder.json").is_file():
            return folder
    raise MibenchError(
        f"model.weights={setting} is neither a file nor a decoder's folder. Give `released`, "
        "EEGSym's .h5 file, or a folder such as outputs/runs/<run>/folds/<subject>_<fold>."
    )


def is_released(path: Path) -> bool:
    """Whether `path` is a copy of the released weights, under whatever name."""
    if not path.is_file():
        return False
    return file_sha256(path) in RELEASED_SHA256.values()


def _fetch_released(n_chans: int) -> Path:
    if n_chans not in RELEASED_SHA256:
        raise MibenchError(
            f"EEGSym's weights were released for 8 and 16 electrodes, not {n_chans}. Set "
            "preprocess.channels=eegsym8 or eegsym16."
        )
    import pooch

    name = f"EEGSym_pretrained_weights_{n_chans}_electrode.h5"
    url = f"{RELEASED_URL}/{name}"
    pooch.get_logger().setLevel(logging.WARNING)
    try:
        return Path(pooch.retrieve(url, RELEASED_SHA256[n_chans], name, pooch.os_cache("mibench")))
    except (OSError, ValueError) as error:
        cause = "its SHA256 is wrong" if "SHA256" in str(error) else type(error).__name__
        raise MibenchError(
            f"Cannot fetch {url} ({cause}). Try again, or copy the file here and set "
            "model.weights=FILE."
        ) from error
