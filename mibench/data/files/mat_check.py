"""A check of a MATLAB 5 file's structure, since SciPy may crash or stall on a damaged one."""

import math
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path

from mibench.data.files.content import Reading
from mibench.errors import MibenchError

MATRIX, COMPRESSED = 14, 15
VALUE_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
CONTAINER_CLASSES, LAST_PLAIN_CLASS = (1, 2, 3), 15  # cells, structs and objects; numbers
SPARSE_CLASS = 5  # which has two more elements, of indices
COMPLEX_FLAG = 0x800
_DAMAGED = "It is cut short or damaged. Copy it again, or leave it out with dataset.pattern."


def check_mat5(path: Path, reading: Reading) -> None:
    """Refuse a file whose elements do not fit together. Other versions pass."""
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
