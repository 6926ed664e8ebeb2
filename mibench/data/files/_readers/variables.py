"""The variables of NumPy and MATLAB files. Sizes are checked first, and nothing is unpickled."""

import math
import re
import struct
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np

from mibench.data.files._channels.names import shortened
from mibench.data.files._finding.sidecars import header_file, labels_file, suffix_of
from mibench.data.files.content import OWN_READER, NoSuchName, Reading, check_promise
from mibench.errors import MibenchError

# None stands for a variable of pickled objects, which is not read.
Variables = dict[str, np.ndarray | None]
MAX_DEFLATION = 1032  # no deflate stream shrinks data by more

MATRIX, COMPRESSED = 14, 15
VALUE_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
CONTAINER_CLASSES, LAST_PLAIN_CLASS = (1, 2, 3), 15  # cells, structs and objects; numbers
SPARSE_CLASS = 5  # which has two more elements, of indices
COMPLEX_FLAG = 0x800
_DAMAGED = "It is cut short or damaged. Copy it again, or leave it out with dataset.pattern."


def load_variables(path: Path, reading: Reading) -> Variables:
    """A file's arrays by name.

    A field of a MATLAB struct is named `struct.field`, or `struct.1.field` in a cell of structs.
    `name{}` holds the cells of `name` where they differ in shape.
    """
    if suffix_of(path) in (".mat", ".set"):
        header = header_file(path)
        return (_load_mat(header, reading) if header else {}) | _load_mat(path, reading)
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


def sizes_of(path: Path, names: re.Pattern[str]) -> list[int]:
    """How many values each outermost variable with such a name has. Quick."""
    if suffix_of(path) == ".npz":
        with zipfile.ZipFile(path) as archive:
            members = [each for each in archive.namelist() if names.fullmatch(each[:-4])]
            return [math.prod(_npy_header(archive.open(member))[0]) for member in members]
    if suffix_of(path) != ".mat":
        return []
    import h5py
    from scipy.io import whosmat

    if not h5py.is_hdf5(path):
        return [math.prod(shape) for name, shape, _ in whosmat(path) if names.fullmatch(name)]
    with h5py.File(path) as file:
        return [getattr(file[name], "size", 1) for name in file if names.fullmatch(name)]


def cell_of(name: str) -> tuple[str, str]:
    """`cnt.2.x` gives cnt and 2. A variable that lies in no cell gives two empty texts."""
    match = re.match(r"(.+?)\.(\d+)\.", name)
    return (match[1], match[2]) if match else ("", "")


def cells_of(variables: Variables, struct: str) -> list[str]:
    """The numbers of the cells of a variable."""
    return list(dict.fromkeys(n for each, n in map(cell_of, variables) if n and each == struct))


def in_cell(
    variables: Variables, reading: Reading, struct: str, number: str
) -> tuple[Variables, Reading]:
    """The variables and settings for one cell of `struct`, and of all that have as many cells."""
    structs = {cell_of(name)[0] for name in variables}
    alike = {each for each in structs if cells_of(variables, each) == cells_of(variables, struct)}
    own = {
        name: array
        for name, array in variables.items()
        if cell_of(name)[0] not in alike or cell_of(name)[1] == number
    }
    update = {
        key: re.sub(r"\.\d+\.", f".{number}.", name, count=1)
        for key in ("labels", "onsets")
        if (name := getattr(reading, key)) and cell_of(name)[0] in alike
    }
    return own, reading.model_copy(update=update)


def overview(variables: Variables) -> str:
    """The variables with their shapes, for a message."""
    shapes = {name: "(pickled)" if v is None else v.shape for name, v in variables.items()}
    return shortened([f"{name} {shape}" for name, shape in shapes.items()])


def named(variables: Variables, wanted: str, key: str) -> str:
    """The variable that the setting `key` names, with any column, as in `trialinfo:2`."""
    name, colon, column = wanted.partition(":")
    matches = [each for each in variables if each.casefold() == name.casefold()]
    if name not in variables and len(matches) != 1:
        raise NoSuchName(f"It has no variable {name}. Set {key} to one of {overview(variables)}.")
    return wanted if name in variables else matches[0] + colon + column


def array_of(variables: Variables, name: str) -> np.ndarray:
    """A variable's values."""
    if (array := variables[name]) is None:
        raise MibenchError(
            f"Its variable {name} holds pickled objects, which could run code and are not read. "
            f"Save it as a plain array, as in np.array(list({name})). {OWN_READER}"
        )
    return array


def vector_of(variables: Variables, wanted: str) -> np.ndarray:
    """A variable's values, or those of one column if it is named like `stims:2`."""
    name, _, column = wanted.partition(":")
    array = array_of(variables, name)
    if not column or not array.size:
        return array
    table = np.atleast_2d(array)
    if not (column.isdecimal() and 1 <= int(column) <= table.shape[1]):
        raise MibenchError(f"Its {name} has no column {column}. Choose from 1 to {table.shape[1]}.")
    return table[:, int(column) - 1]


def _npy_header(stream: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
    npy = np.lib.format
    is_first_version = npy.read_magic(stream) == (1, 0)
    return (npy.read_array_header_1_0 if is_first_version else npy.read_array_header_2_0)(stream)


def _read_npy(stream: IO[bytes], n_bytes: int, reading: Reading) -> np.ndarray | None:
    shape, _, dtype = _npy_header(stream)
    if dtype.hasobject:
        return None
    check_promise(math.prod(shape) * dtype.itemsize, n_bytes - stream.tell(), "bytes")
    reading.check_size(n_bytes)
    stream.seek(0)
    return np.lib.format.read_array(stream, allow_pickle=False)


def _load_mat(path: Path, reading: Reading) -> Variables:
    import h5py
    from pymatreader import read_mat
    from scipy.io import whosmat

    if h5py.is_hdf5(path):
        sizes: list[int] = []
        with h5py.File(path) as file:
            file.visititems(lambda _, node: sizes.append(getattr(node, "size", 0) or 0))
    else:
        reading.check_size(path.stat().st_size)
        check_mat5(path, reading)
        sizes = [math.prod(shape) for _, shape, _ in whosmat(path)]
    check_promise(sum(sizes), MAX_DEFLATION * path.stat().st_size, "values")
    reading.check_size(max(8.0 * sum(sizes), path.stat().st_size))
    return dict(_flatten(read_mat(path)))


def _flatten(struct: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, np.ndarray]]:
    for name, value in struct.items():
        if isinstance(value, np.ndarray) and value.dtype.hasobject:
            value = value.tolist()
        if isinstance(value, dict) and _holds_runs(value):
            value = [
                dict(zip(value, run, strict=True)) for run in zip(*value.values(), strict=True)
            ]
        if isinstance(value, list) and value and all(isinstance(each, dict) for each in value):
            value = {str(number): each for number, each in enumerate(value, start=1)}
        if isinstance(value, dict):
            if name != "previous":  # FieldTrip's history, which nests without end
                yield from _flatten(value, f"{prefix}{name}.")
        elif not name.startswith("__"):
            yield from _arrays(prefix + name, value)


def _holds_runs(struct: dict[str, Any]) -> bool:
    """Whether this is an array of structs, which comes as a list for each field, like BNCI's."""
    return {"X", "trial"} <= set(struct) and all(isinstance(v, list) for v in struct.values())


def _arrays(name: str, value: Any) -> Iterator[tuple[str, np.ndarray]]:
    if isinstance(value, list) and any(isinstance(each, str | int | float) for each in value):
        value = [np.nan if getattr(each, "size", 1) == 0 else each for each in value]
    try:
        array = np.asarray(value)
    except ValueError:  # the cells differ in shape
        if all(isinstance(each, np.ndarray) and each.dtype.kind in "iuf" for each in value):
            yield f"{name}{{}}", np.fromiter(value, dtype=object)
        return
    if not array.dtype.hasobject:
        yield name, array


def check_mat5(path: Path, reading: Reading) -> None:
    """Refuse a file whose elements do not fit together, since SciPy may crash or stall on it.

    Only MATLAB 5 files are checked. Other versions pass.
    """
    data = memoryview(path.read_bytes())
    order = {b"\0\1IM": "<", b"\1\0MI": ">"}.get(bytes(data[124:128]))
    if order is None:
        return
    for kind, body in _elements(data[128:], order):
        if kind == COMPRESSED:
            _check_stream(body, reading)
        elif kind == MATRIX:
            _check_matrix(body, order)


def _elements(data: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    at = 0
    while at + 8 <= len(data):
        kind, size = struct.unpack_from(f"{order}II", data, at)
        if kind >> 16:  # up to four bytes share the tag
            kind, size, start, end = kind & 0xFFFF, kind >> 16, at + 4, at + 8
        else:
            start = at + 8
            end = start + (size if kind == COMPRESSED else -(-size // 8) * 8)
        if start + size > min(end, len(data)) or kind not in (*VALUE_TYPES, MATRIX, COMPRESSED):
            raise MibenchError(_DAMAGED)
        yield kind, data[start : start + size]
        at = end


def _check_stream(body: memoryview, reading: Reading) -> None:
    """Inflate a variable piece by piece, for its checksum and its size."""
    stream, n_bytes = zlib.decompressobj(), 0
    for at in range(0, len(body), 2**16):
        n_bytes += len(stream.decompress(body[at : at + 2**16]))
        reading.check_size(n_bytes)


def _check_matrix(body: memoryview, order: str) -> None:
    elements = list(_elements(body, order))
    if not elements:
        return
    (flags,) = struct.unpack_from(f"{order}I", elements[0][1])
    matrix_class = flags & 0xFF
    children = [each for kind, each in elements if kind == MATRIX]
    if matrix_class <= LAST_PLAIN_CLASS:
        shape = elements[1][1]
        size = math.prod(struct.unpack(f"{order}{len(shape) // 4}I", shape))
        if matrix_class in CONTAINER_CLASSES:
            is_sound = size <= len(body)
        else:  # the flags, shape and name, then the real and any imaginary values
            n_needed = 6 if matrix_class == SPARSE_CLASS else 4
            n_needed += 1 if flags & COMPLEX_FLAG else 0
            has_values = len(elements) >= n_needed or not size
            is_sound = has_values and all(kind in VALUE_TYPES for kind, _ in elements)
        if not is_sound:
            raise MibenchError(_DAMAGED)
    for child in children:
        _check_matrix(child, order)
