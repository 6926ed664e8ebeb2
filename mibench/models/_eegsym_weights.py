"""EEGSym's released weights, and the reader of their Keras files. It needs no PyTorch."""

import logging
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from mibench.data.channels import NAMED_SETS, canonical, hemispheres
from mibench.errors import MibenchError
from mibench.models.build import Shape, build_model
from mibench.settings import Preprocess
from mibench.storage import file_sha256

Layer = list[np.ndarray]

_NORM_PARTS = ("weight", "bias", "running_mean", "running_var")


_RELEASED_INPUT = Preprocess(band=None, average_reference=True, zscore=True)
RELEASED_URL = (
    "https://raw.githubusercontent.com/Serpeve/EEGSym/26a19bf26b9665e6590acc3d4e67eec04a47b415"
)
RELEASED_SHA256 = {
    8: "f60ddd220cf48dd18dd9706c5389c70a244fe878610021c2ed97d40105145b2b",
    16: "d7512e0a61ccd6c93a9b75956a9e6544469e2eaddcca1dc942a0a64f85671f4b",
}
# By their classes' names in MOABB, which does not have the last one yet.
RELEASED_SAW = ("PhysionetMI", "Lee2019_MI", "Kaya2018", "Stieger2021", "Meng2019")


def read_weights(
    file: Path, config: dict[str, Any], shape: Shape
) -> tuple[dict[str, np.ndarray], list[str], Preprocess, list[str]]:
    """The arrays in `file`, the classes and the preprocessing that they learned, and notes."""
    if _by_side(shape.ch_names) not in [_by_side(NAMED_SETS[f"eegsym{n}"]) for n in (8, 16)]:
        raise MibenchError(
            "EEGSym's weights belong to certain electrodes in a certain order. Set "
            "preprocess.channels=eegsym8 or eegsym16."
        )
    if (shape.sfreq, shape.n_times) != (128, 384):
        raise MibenchError(
            "EEGSym's weights take 3 s at 128 Hz. Set preprocess.sfreq=128, and preprocess.tmax "
            "3 s after tmin."
        )
    notes = []
    if not is_released(file):
        notes.append(
            f"{file.name} is not a released file, so mibench cannot tell which data it saw, and "
            "assumes that its classes are left and right hand."
        )
    classes = ["left_hand", "right_hand"]
    network = build_model(config, replace(shape, n_classes=2))
    return eegsym_arrays(file, network), classes, _RELEASED_INPUT, notes


def _by_side(ch_names: list[str]) -> list[list[str]]:
    return [[canonical(ch_names[index]) for index in side] for side in hemispheres(ch_names)]


def eegsym_arrays(file: Path, network: Any) -> dict[str, np.ndarray]:
    """The file's weights under the network's names.

    Both list their batch norms in the same order, and their other layers too.
    """
    arrays, layers = network.arrays(), _read_layers(file)
    norms = (layer for layer in layers if len(layer) == len(_NORM_PARTS))
    others = (layer for layer in layers if len(layer) != len(_NORM_PARTS))
    try:
        for prefix, module in network.named_modules():
            for part, array in _take(module, norms, others).items():
                if array.shape != arrays[f"{prefix}.{part}"].shape:
                    raise ValueError(part)
                arrays[f"{prefix}.{part}"] = array
        if next(norms, None) or next(others, None):
            raise ValueError("layers are left")
    except (ValueError, StopIteration):
        raise MibenchError(
            f"{file} does not fit this EEGSym. The released weights need model.n_filters=24, and "
            "preprocess.channels=eegsym8 or eegsym16 as the file's name says."
        ) from None
    return arrays


def _read_layers(file: Path) -> list[Layer]:
    import h5py

    try:
        with h5py.File(file) as root:
            groups = [root[name] for name in root.attrs["layer_names"]]
            layers = [[each[name][()] for name in each.attrs["weight_names"]] for each in groups]
    except (OSError, KeyError) as error:
        raise MibenchError(
            f"{file} is damaged, or holds no Keras weights. Give model.weights `released`, "
            "EEGSym's .h5 file, or a decoder's folder."
        ) from error
    return [layer for layer in layers if layer]


def _take(module: Any, norms: Iterator[Layer], others: Iterator[Layer]) -> dict[str, np.ndarray]:
    """The next layers' weights, in the layout of `module`'s own."""
    if hasattr(module, "running_mean"):
        parts = np.stack(next(norms))
        while parts.shape[1] < module.num_features:  # Keras has one for each inception branch
            parts = np.hstack([parts, np.stack(next(norms))])
        return dict(zip(_NORM_PARTS, parts, strict=True))
    names = [name for name, _ in module.named_parameters(recurse=False)]
    if not names:
        return {}
    kernel, *bias = next(others)
    if kernel.ndim > 2:
        kernel = kernel.reshape(-1, *kernel.shape[-2:])
    return dict(zip(names, [kernel.T, *bias], strict=True))  # (taps, in, out) to (out, in, taps)


def is_released(path: Path) -> bool:
    """Whether `path` is a copy of the released weights, under whatever name."""
    if not path.is_file():
        return False
    return file_sha256(path) in RELEASED_SHA256.values()


def fetch_released(n_chans: int) -> Path:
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
