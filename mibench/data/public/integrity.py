"""The state of a downloaded file: whether it is whole, and whether it is only temporary.

Its header alone tells whether it is whole. A file that was downloaded only to be prepared gets a
marker file beside it, which outlasts an interruption.
"""

import os
import struct
import zipfile
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO, Literal

from mibench.errors import MibenchError

FORMATS = (".edf", ".gdf", ".mat", ".zip")
GDF_BYTES = {3: 2, 4: 2, 5: 4, 6: 4, 7: 8, 8: 8, 16: 4, 17: 8}  # of a sample, by its type's code


def check_file(path: Path) -> None:
    """Refuse a file that is empty, a web page, or shorter than its header says.

    MOABB accepts whatever lies at the right path, and MNE reads what is left of a short EDF.
    """
    try:
        fault = file_fault(path, path.suffix)
    except OSError as error:
        raise MibenchError(f"Cannot read {path} ({error}). Check its permissions.") from error
    if fault:
        raise MibenchError(f"{path} {fault}. Delete it and run again to download a new copy.")


def file_fault(path: Path, suffix: str) -> str | None:
    """What is wrong with a file of the format `suffix`, as the end of a sentence about it."""
    try:
        with path.open("rb") as file:
            return _fault(file, suffix.lower())
    except (ValueError, struct.error):
        return "has a damaged header"


def is_error_page(start: bytes, suffix: str) -> bool:
    """Whether a file's first bytes are those of a web page, where `suffix` promises data."""
    text = start[:256].lstrip(b"\xef\xbb\xbf \t\r\n").lower()
    return suffix.lower() in FORMATS and text.startswith((b"<!doctype", b"<html", b"<?xml"))


def _fault(file: BinaryIO, suffix: str) -> str | None:
    start = file.read(256)
    size = file.seek(0, os.SEEK_END)
    if not size:
        return "is empty"
    if suffix not in FORMATS:
        return None
    if is_error_page(start, suffix):
        return "is a server's error page, not data"
    if suffix == ".zip" and not zipfile.is_zipfile(file):
        return "is truncated or not a zip archive"
    if (promised := _promised_size(file, start, suffix, size)) > size:
        return f"is truncated: it has {size:,} bytes, and its header promises {promised:,}"
    return None


def _promised_size(file: BinaryIO, start: bytes, suffix: str, size: int) -> int:
    if suffix == ".edf":
        return _edf_size(file, start)
    if suffix == ".gdf":
        return _gdf_size(file, start)
    return _mat_size(file, start, size) if start.startswith(b"MATLAB 5.0") else 0


def _edf_size(file: BinaryIO, start: bytes) -> int:
    n_records, n_signals = int(start[236:244]), int(start[252:256])
    file.seek(256 + 216 * n_signals)
    samples_per_record = sum(int(file.read(8)) for _ in range(n_signals))
    return 256 * (1 + n_signals) + 2 * n_records * samples_per_record


def _gdf_size(file: BinaryIO, start: bytes) -> int:
    """The least that a GDF file can hold: the header's length is taken without its extensions."""
    n_records, n_signals = struct.unpack_from("<q8xH", start, 236)
    file.seek(256 + 216 * n_signals)
    fields = struct.unpack(f"<{2 * n_signals}i", file.read(8 * n_signals))
    samples, types = fields[:n_signals], fields[n_signals:]
    record = sum(n * GDF_BYTES.get(kind, 1) for n, kind in zip(samples, types, strict=True))
    return 256 * (1 + n_signals) + n_records * record


def _mat_size(file: BinaryIO, start: bytes, size: int) -> int:
    """Where the last variable of a version 5 MAT-file ends."""
    order: Literal["little", "big"] = "little" if start[126:128] == b"IM" else "big"
    end = 128
    while end + 8 <= size:
        file.seek(end + 4)
        end += 8 + int.from_bytes(file.read(4), order)
    return end


def mark_temporary(path: Path, content: Path) -> None:
    """Mark `path` as temporary, just before the finished download `content` is moved there."""
    _marker_of(path).write_text(_stamp(content), encoding="utf-8")


def mark_kept(path: Path) -> None:
    with suppress(OSError):  # mostly there is no marker, and the folder may be read-only
        _marker_of(path).unlink()


def delete_if_marked(path: Path) -> None:
    """A file that someone has since put in the place of a marked one stays."""
    with suppress(FileNotFoundError):
        if _marker_of(path).read_text(encoding="utf-8") == _stamp(path):
            path.unlink()
    mark_kept(path)


def _marker_of(path: Path) -> Path:
    return path.with_name(f"{path.name}.temporary")


def _stamp(path: Path) -> str:
    status = path.stat()
    return f"{status.st_size} {status.st_mtime_ns}"
