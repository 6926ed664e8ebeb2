"""EEGSym's weights from the file that the authors' Keras model writes."""

from collections.abc import Iterator
from pathlib import Path

import h5py
import numpy as np
from torch import nn

from mibench.errors import MibenchError
from mibench.models.eegsym import EEGSym

Layer = list[np.ndarray]

_NORM_PARTS = ("weight", "bias", "running_mean", "running_var")


def eegsym_arrays(file: Path, network: EEGSym) -> dict[str, np.ndarray]:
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


def _take(
    module: nn.Module, norms: Iterator[Layer], others: Iterator[Layer]
) -> dict[str, np.ndarray]:
    """The next layers' weights, in the layout of `module`'s own."""
    if isinstance(module, nn.BatchNorm1d):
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
