"""Tables that are not plain text: compressed text, and Parquet."""

import bz2
import gzip
import lzma
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import pandas as pd

from mibench.data.files._readers.text import TextTable
from mibench.data.files.content import OWN_READER, Reading, missing_package
from mibench.errors import MibenchError

_OPENERS: dict[str, Callable[..., Any]] = {".gz": gzip.open, ".bz2": bz2.open, ".xz": lzma.open}


@contextmanager
def opened(path: Path) -> Iterator[IO[bytes]]:
    """A text file's bytes as a stream, whether it is compressed or not."""
    if path.suffix.lower() != ".zip":
        with _OPENERS.get(path.suffix.lower(), open)(path, "rb") as file:
            yield file
        return
    with zipfile.ZipFile(path) as archive:
        names = [n for n in archive.namelist() if not n.startswith("__MACOSX") and n[-1] != "/"]
        if len(names) != 1:
            raise MibenchError(f"It holds {len(names)} files, and not one table. Unpack it.")
        with archive.open(names[0]) as file:
            yield file


def unpacked(path: Path, reading: Reading, bytes_each: int) -> bytes:
    """A text file's bytes. It is refused as soon as they would take too much memory to parse."""
    reading.check_size(bytes_each * path.stat().st_size)
    data = bytearray()
    with opened(path) as file:
        while piece := file.read(2**24):
            data += piece
            reading.check_size(bytes_each * len(data))
    return bytes(data)


def parquet_names(path: Path) -> list[str]:
    """The headings of a Parquet file. Quick."""
    with _open_parquet(path) as file:
        return file.schema_arrow.names


def read_parquet(path: Path, reading: Reading) -> TextTable:
    """The table that the same data would give as a CSV file."""
    with _open_parquet(path) as file:
        reading.check_size(24.0 * file.metadata.num_rows * file.metadata.num_columns)
        if nested := [field.name for field in file.schema_arrow if field.type.num_fields]:
            raise MibenchError(f"Its column {nested[0]} holds lists or records. {OWN_READER}")
        frame = file.read().to_pandas()
    if any(frame.index.names) or isinstance(frame.index, pd.DatetimeIndex | pd.TimedeltaIndex):
        frame = frame.reset_index(names=[name or "time" for name in frame.index.names])
    header = [str(name).strip() for name in frame.columns]
    columns = [_plain(frame.iloc[:, at]) for at in range(len(header))]
    numeric = [at for at, column in enumerate(columns) if pd.api.types.is_numeric_dtype(column)]
    frame = pd.concat(columns, axis=1, ignore_index=True).set_axis(range(1, len(frame) + 1))
    is_named = not all(name.isdecimal() for name in header)
    return TextTable(frame, header if is_named else None, numeric, "", ".", [])


def _plain(column: pd.Series) -> pd.Series:
    """A column as floats or as text."""
    if pd.api.types.is_timedelta64_dtype(column):
        return column.dt.total_seconds()
    return column.astype(float if pd.api.types.is_numeric_dtype(column) else "string")


def _open_parquet(path: Path) -> Any:
    try:
        from pyarrow.parquet import ParquetFile
    except ImportError as error:
        raise missing_package("pyarrow") from error
    return ParquetFile(path, page_checksum_verification=True)
