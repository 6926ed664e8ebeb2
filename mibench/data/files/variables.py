"""The variables of NumPy and MATLAB files. Sizes are checked first, and nothing is unpickled."""

import math
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np

from mibench.data.files.content import Reading, check_promise
from mibench.data.files.layout import labels_file, suffix_of

# None stands for a variable of pickled objects, which is not read.
Variables = dict[str, np.ndarray | None]
MAX_DEFLATION = 1032  # no deflate stream shrinks data by more


def load_variables(path: Path, reading: Reading) -> Variables:
    """A file's arrays by name. A field of a MATLAB struct is named `struct.field`."""
    if suffix_of(path) == ".mat":
        return _load_mat(path, reading)
    variables: Variables = {}
    if suffix_of(path) == ".npy":
        for name, file in {"X": path, "y": labels_file(path)}.items():
            if file:
                with file.open("rb") as stream:
                    variables[name] = _read_npy(stream, file.stat().st_size, reading)
        return variables
    with zipfile.ZipFile(path) as archive:
        members = [each for each in archive.infolist() if each.filename.endswith(".npy")]
        reading.check_size(sum(member.file_size for member in members))
        for member in members:
            with archive.open(member) as stream:
                variables[member.filename[:-4]] = _read_npy(stream, member.file_size, reading)
    return variables


def _read_npy(stream: IO[bytes], n_bytes: int, reading: Reading) -> np.ndarray | None:
    npy = np.lib.format
    is_first_version = npy.read_magic(stream) == (1, 0)
    read_header = npy.read_array_header_1_0 if is_first_version else npy.read_array_header_2_0
    shape, _, dtype = read_header(stream)
    if dtype.hasobject:
        return None
    check_promise(math.prod(shape) * dtype.itemsize, n_bytes - stream.tell(), "bytes")
    reading.check_size(n_bytes)
    stream.seek(0)
    return npy.read_array(stream, allow_pickle=False)


def _load_mat(path: Path, reading: Reading) -> Variables:
    import h5py
    from pymatreader import read_mat
    from scipy.io import whosmat

    if h5py.is_hdf5(path):
        sizes: list[int] = []
        with h5py.File(path) as file:
            file.visititems(lambda _, node: sizes.append(getattr(node, "size", 0) or 0))
    else:
        sizes = [math.prod(shape) for _, shape, _ in whosmat(path)]
    check_promise(sum(sizes), MAX_DEFLATION * path.stat().st_size, "values")
    reading.check_size(max(8.0 * sum(sizes), path.stat().st_size))
    return dict(_flatten(read_mat(path)))


def _flatten(struct: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, np.ndarray]]:
    for name, value in struct.items():
        if isinstance(value, dict):
            yield from _flatten(value, f"{prefix}{name}.")
        elif not name.startswith("__"):
            try:
                array = np.asarray(value.tolist() if _holds_objects(value) else value)
            except ValueError:  # a cell array whose cells differ in shape
                continue
            if not _holds_objects(array):
                yield prefix + name, array


def _holds_objects(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.dtype.hasobject
