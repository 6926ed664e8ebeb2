"""A text file as a table, whatever its encoding, separator, decimal mark and opening lines."""

import codecs
import csv
import io
import re
import unicodedata
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from mibench.data.files.units import microvolts_in
from mibench.errors import MibenchError

SEPARATORS = ("\t", ";", "|", ",", " ")
MISSING = ["", "nan", "NaN", "NAN", "NA", "N/A", "n/a", "#N/A", "null", "NULL"]
_NUMBER = re.compile(r"[+-]?(\d+([.,]\d+)*\.?|[.,]\d+)(e[+-]?\d+)?", re.IGNORECASE)
_COMMENT = re.compile(r"\s*(#(?!N/A|[A-Z/0]+[!?])|%|//)+")


@dataclass(frozen=True)
class Table:
    """A file's rows of data. The frame's columns count from 0, and its index is the line number."""

    frame: pd.DataFrame
    header: list[str] | None
    numeric: list[int]  # the columns that hold mostly numbers
    preamble: str
    decimal: str
    notes: list[str]

    def words(self, column: int) -> np.ndarray:
        """A column as text, "" where a cell is empty."""
        return self.frame[column].astype("string").fillna("").to_numpy(dtype=str)

    def numbers(self, column: int, strict: bool = True) -> np.ndarray:
        """A column as floats: NaN where a cell is empty or, unless `strict`, unreadable."""
        cells = self.frame[column]
        if not pd.api.types.is_numeric_dtype(cells):
            text = cells.str.strip().replace(MISSING, None)
            # A point among decimal commas may group thousands, so it is left unreadable.
            plain = text.str.translate(str.maketrans(",.", ".,")) if self.decimal == "," else text
            cells = pd.to_numeric(plain, errors="coerce")
            if strict and len(unread := text[cells.isna() & text.notna()]):
                raise MibenchError(
                    f"Line {unread.index[0]}, column {column + 1}: {unread.iloc[0]!r} is not a "
                    f"number with {self.decimal!r} as the decimal mark. Correct it, or list the "
                    "columns of EEG in dataset.signals."
                )
        return cells.to_numpy(dtype=float)


def read_table(path: Path, encoding: str | None, known_names: re.Pattern[str]) -> Table:
    """Parse a file. A row with a cell among `known_names` is a header, even if mostly numbers."""
    text, notes = _decode(path.read_bytes(), encoding)
    text = unicodedata.normalize("NFKC", text).translate({0x2212: "-", 0xFEFF: None, 0x1A: None})
    lines = {
        number: line
        for number, line in enumerate(re.split(r"\r\n|\r|\n", text), start=1)
        if line.strip(' \t,;|"')
    }
    body = [number for number, line in lines.items() if not _COMMENT.match(line)]
    sample = [lines[number] for number in body[len(body) // 2 :: max(len(body) // 100, 1)]]
    separator = max(SEPARATORS, key=lambda each: _count_numbers(sample, each))
    rows = [_split(line, separator) for line in sample]
    hits = Counter(at for row in rows for at, cell in enumerate(row) if _NUMBER.fullmatch(cell))
    numeric = sorted(at for at, count in hits.items() if count > len(rows) / 2)
    if not numeric:
        raise MibenchError("It holds no table of numbers. Leave it out with dataset.pattern.")

    def is_data(line: str) -> bool:
        row = _split(line, separator)
        cells = [row[at] for at in numeric if at < len(row) and row[at] not in MISSING]
        is_count = len(cells) > 2 and cells in (
            [str(at + start) for at in range(len(cells))] for start in (0, 1)
        )
        return (
            len(row) > numeric[-1]
            and sum(map(bool, map(_NUMBER.fullmatch, cells))) > len(cells) / 2
            and not (is_count or any(map(known_names.fullmatch, row)))
        )

    first = next((number for number in body if is_data(lines[number])), body[-1])
    above = [line for number, line in lines.items() if number < first]
    body = [number for number in body if number >= first]
    width = max(len(row) for row in [*rows, _split(lines[first], separator)])
    header = _header(above, separator, numeric, width)
    width = max(width, len(header or ()))
    marks = Counter(
        re.sub(r"[^.,]", "", row[at])[-1:] for row in rows for at in numeric if at < len(row)
    )
    decimal = "," if marks[","] > marks["."] else "."
    frame = _parse({number: lines[number] for number in body}, separator, decimal, width)
    header = header and header + [""] * (width - len(header))
    return Table(frame, header, numeric, "\n".join(above), decimal, notes)


def _decode(data: bytes, encoding: str | None) -> tuple[str, list[str]]:
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif not encoding and data[:400].count(0) > len(data[:400]) / 4:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        return data.decode(encoding or "utf-8"), []
    except (UnicodeError, LookupError) as error:
        if encoding:
            raise MibenchError(f"It is not {encoding} text. Set dataset.encoding.") from error
    from charset_normalizer import from_bytes

    # Digits say nothing of the code page, and a few words seldom rule out the commonest one.
    words = b" ".join(dict.fromkeys(re.findall(rb"[A-Za-z]*[\x80-\xff][A-Za-z\x80-\xff]*", data)))
    guess = from_bytes(words).best()
    is_latin = not re.search(rb"[\x80-\xff]{3}", words)
    encoding = "cp1252" if is_latin or guess is None else guess.encoding
    note = f"Text that is not UTF-8 is read as {encoding}; dataset.encoding names another."
    return data.decode(encoding, errors="replace"), [note]


def _split(line: str, separator: str) -> list[str]:
    line = line.replace("\t", " ").strip() if separator == " " else line
    cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    return [cell.strip() for cell in cells]


def _count_numbers(lines: list[str], separator: str) -> int:
    return sum(bool(_NUMBER.fullmatch(cell)) for line in lines for cell in _split(line, separator))


def _header(above: list[str], separator: str, numeric: list[int], width: int) -> list[str] | None:
    """The last line above the data that names its columns, with the units of a line below it."""
    units: list[str] = []
    for line in reversed(above):
        comment = _COMMENT.match(line)
        row = _split(line[comment.end() :] if comment else line, separator)
        n_words = sum(any(map(str.isalnum, cell)) for cell in row)
        if sum(microvolts_in(cell.strip("()[]")) is not None for cell in row) > len(numeric) / 2:
            units = [cell.strip("()[]") for cell in row]
        elif len(row) > numeric[-1] and n_words > len(numeric) / 2:
            if comment and len(row) != width:
                continue
            units += [""] * len(row)
            return [
                f"{name} ({unit})" if unit else name for name, unit in zip(row, units, strict=False)
            ]
    return None


def _parse(lines: dict[int, str], separator: str, decimal: str, width: int) -> pd.DataFrame:
    for number, line in lines.items():
        if line.count(separator) >= width and any(_split(line, separator)[width:]):
            raise MibenchError(
                f"Line {number} has more than the {width} cells of the others. Correct it, or "
                "leave the file out with dataset.pattern."
            )
    frame = pd.read_csv(
        io.StringIO("\n".join(lines.values())),
        sep=r"\s+" if separator == " " else separator,
        decimal=decimal,
        names=range(width),
        index_col=False,
        na_values=MISSING,
        keep_default_na=False,
        skipinitialspace=True,
        low_memory=False,
    )
    if len(frame) != len(lines):
        raise MibenchError("A quoted cell runs over several lines. Remove the line break or quote.")
    return frame.set_axis(list(lines))
