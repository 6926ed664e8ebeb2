"""A text file as a table, whatever its separator and opening lines, and its column of times."""

import csv
import io
import re
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd

from mibench.data.files._channels.devices import Device
from mibench.data.files._events.labels import as_name, choose_labels
from mibench.data.files._events.timing import (
    SLOWEST_RATE,
    even_step,
    in_seconds,
    is_even,
    steps_of,
    use_start,
)
from mibench.data.files.content import OWN_READER, Content, Reading, microvolts_in
from mibench.errors import MibenchError

SEPARATORS = ("\t", ";", "|", ",", " ")
MISSING = ["", "nan", "NaN", "NAN", "NA", "N/A", "n/a", "#N/A", "null", "NULL"]
MAX_FOOTER = 50  # lines
NUMBER = re.compile(r"[+-]?(\d+([.,]\d+)*\.?|[.,]\d+)(e[+-]?\d+)?", re.IGNORECASE)
_DECIMAL_COMMA = re.compile(r"[+-]?\d+,\d+(e[+-]?\d+)?", re.IGNORECASE)
COMMENT = re.compile(r"\s*(#(?!N/A|[A-Z/0]+[!?])|%|//)+")


@dataclass(frozen=True)
class TextTable:
    """A file's rows of data. The frame's columns count from 0, and its index is the line number."""

    frame: pd.DataFrame
    header: list[str] | None
    numeric: list[int]  # the columns that hold mostly numbers
    preamble: str
    decimal: str
    notes: list[str]
    footer: list[str] = field(default_factory=list)
    arrangement: str = "one row per sample"

    @cached_property
    def names(self) -> list[str]:
        """The headings, or else the columns' numbers from 1."""
        return self.header or [str(at + 1) for at in self.frame.columns]

    @cached_property
    def texts(self) -> list[int]:
        """The columns that are not `numeric`."""
        return sorted(set(self.frame.columns) - set(self.numeric))

    def key(self, column: int) -> str:
        """What a setting must say to name a column: its heading, or its number if that recurs."""
        name = self.names[column]
        return name if name and self.names.count(name) == 1 else str(column + 1)

    def choose_labels(self, columns: list[int], reading: Reading) -> int | None:
        """Which of these columns holds the classes."""
        keys = {self.key(at): at for at in columns}
        found = {key: map(as_name, self.frame[at].dropna().unique()) for key, at in keys.items()}
        chosen = choose_labels(found, reading)
        return None if chosen is None else keys[chosen]

    def block(self, columns: list[int]) -> np.ndarray:
        """Many columns as floats, (n_rows, n_columns)."""
        cells = self.frame[columns]
        if all(map(pd.api.types.is_numeric_dtype, cells.dtypes)):
            return cells.to_numpy(dtype=float)
        return np.array([self.numbers(at) for at in columns]).T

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
                    f"number with {self.decimal!r} as the decimal mark. Correct it, or empty the "
                    "cell and set preprocess.bad_trials=drop to drop its trial. If this column is "
                    "not EEG, list only the others in dataset.signals."
                )
        return cells.to_numpy(dtype=float)


def lines_of(text: str) -> dict[int, str]:
    """The lines that hold anything, by their number."""
    numbered = enumerate(re.split(r"\r\n|\r|\n", text), start=1)
    return {number: line for number, line in numbered if line.strip(' \t,;|"')}


def parse_table(text: str, notes: list[str], known_names: re.Pattern[str]) -> TextTable:
    """The table in a text. A row with a cell among `known_names` is a header, even of numbers."""
    lines = lines_of(text)
    body = [number for number, line in lines.items() if not COMMENT.match(line)]
    sample = [lines[number] for number in body[len(body) // 2 :: max(len(body) // 100, 1)]]
    if body and _has_both_commas(sample, lines[body[0]]):
        return parse_table(re.sub(r"(?<=\d),(?=\d)", ".", text), notes, known_names)
    separator = max(SEPARATORS, key=lambda each: _count_numbers(sample, each))
    rows = [split_cells(line, separator) for line in sample]
    hits = Counter(at for row in rows for at, cell in enumerate(row) if NUMBER.fullmatch(cell))
    numeric = sorted(at for at, count in hits.items() if count > len(rows) / 2)
    if not numeric:
        raise MibenchError(
            f"It holds no table of numbers. Leave it out with dataset.pattern. {OWN_READER}"
        )

    def is_data(line: str) -> bool:
        row = split_cells(line, separator)
        cells = [row[at] for at in numeric if at < len(row) and row[at] not in MISSING]
        is_count = len(cells) > 2 and cells in (
            [str(at + start) for at in range(len(cells))] for start in (0, 1)
        )
        return (
            len(row) > numeric[-1]
            and sum(map(bool, map(NUMBER.fullmatch, cells))) > len(cells) / 2
            and not (is_count or any(map(known_names.fullmatch, row)))
        )

    def is_footer(line: str) -> bool:
        row = split_cells(line, separator)
        words = [at for at, cell in enumerate(row) if _is_word(cell)]
        is_whole = len(row) > numeric[-1] and len({*words} & {*numeric}) < len(numeric) / 2
        has_values = any(map(NUMBER.fullmatch, row))
        return bool(words) and (words[0] == numeric[0] == 0 or not (is_whole and has_values))

    footer: list[str] = []
    while len(body) > 1 and len(footer) < MAX_FOOTER and is_footer(lines[body[-1]]):
        footer.insert(0, lines[body.pop()])
    rows = [split_cells(line, separator) for line in sample if line not in footer]
    first = next((number for number in body if is_data(lines[number])), body[-1])
    above = [line for number, line in lines.items() if number < first]
    body = [number for number in body if number >= first]
    width = max(len(row) for row in [*rows, split_cells(lines[first], separator)])
    header = _header(above, separator, numeric, width)
    width = max(width, len(header or ()))
    marks = Counter(
        re.sub(r"[^.,]", "", row[at])[-1:] for row in rows for at in numeric if at < len(row)
    )
    decimal = "," if marks[","] > marks["."] else "."
    frame = _parse({number: lines[number] for number in body}, separator, decimal, width)
    header = header and header + [""] * (width - len(header))
    return TextTable(frame, header, numeric, "\n".join(above), decimal, notes, footer)


def _has_both_commas(sample: list[str], first: str) -> bool:
    """Whether a comma and a space part the cells, and a bare comma is the decimal mark."""
    widths = Counter[int]()
    for line in sample:
        cells = line.rstrip(", ").split(", ")
        split = [cell for cell in cells if "," in cell]
        if len(split) > 1 and all(map(_DECIMAL_COMMA.fullmatch, split)):
            widths[len(cells)] += 1
    if max(widths.values(), default=0) < 0.8 * len(sample):
        return False
    # Padded whole numbers can look the same, but then there is a heading for each.
    return bool(re.search(r"\d,\d+, ", first)) or first.count(",") != sample[0].count(",")


def _is_word(cell: str) -> bool:
    return cell not in MISSING and not NUMBER.fullmatch(cell)


def split_cells(line: str, separator: str) -> list[str]:
    """A line's cells, without quotes and padding."""
    line = line.replace("\t", " ").strip() if separator == " " else line
    cells = line.split() if separator == " " else line.split(separator)
    if '"' in line:
        with suppress(csv.Error):  # it refuses the long cells that a wrong separator gives
            cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    return [cell.strip() for cell in cells]


def _count_numbers(lines: list[str], separator: str) -> int:
    return sum(
        bool(NUMBER.fullmatch(cell)) for line in lines for cell in split_cells(line, separator)
    )


def _header(above: list[str], separator: str, numeric: list[int], width: int) -> list[str] | None:
    """The last line above the data that names its columns, with the units of a line below it."""
    units: list[str] = []
    for line in reversed(above):
        comment = COMMENT.match(line)
        row = split_cells(line[comment.end() :] if comment else line, separator)
        n_words = sum(any(map(str.isalnum, cell)) for cell in row)
        n_units = sum(microvolts_in(cell.strip("()[]")) is not None for cell in row)
        # A few units among empty cells, or beside that of a clock, are such a line too.
        n_others = n_words - n_units - sum(cell.strip("()[]") in ("s", "ms") for cell in row)
        if n_units > len(numeric) / 2 or (n_units and not n_others and len(row) > numeric[-1]):
            units = [cell.strip("()[]-") for cell in row]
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
        if line.count(separator) >= width and any(split_cells(line, separator)[width:]):
            raise MibenchError(
                f"Line {number} has more than the {width} cells of the other lines. Correct it, or "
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


def read_clock(table: TextTable, column: int) -> np.ndarray | None:
    """A column of numbers, dates or times of day as floats. None if it is none of them."""
    if column in table.numeric:
        return in_seconds(table.numbers(column, strict=False))
    seconds = seconds_of(table.words(column))
    return seconds if np.isfinite(seconds).mean() > 0.9 else None


def seconds_of(texts: np.ndarray) -> np.ndarray:
    """Seconds from dates such as `2024-03-01 12:00:00.004`, or from times of day; else NaN."""
    cells = pd.Series(texts, dtype="string").str.strip().str.replace(",", ".")
    cells = cells.str.replace(r"^(\d\d?:\d\d:)", r"1970-01-01 \1", regex=True)
    dates = pd.to_datetime(cells, format="ISO8601", errors="coerce", utc=True)
    return (dates - pd.Timestamp(0, tz="UTC")).dt.total_seconds().to_numpy(dtype=float)


def use_clock(
    content: Content,
    times: np.ndarray,
    starts: np.ndarray,
    name: str,
    device: Device,
    reading: Reading,
    are_epochs: bool = False,
) -> None:
    """Take the rate from evenly spaced times, or check a known rate against them.

    The clock may start again at `starts`, which begin epochs if `are_epochs`.
    """
    first = times[: starts[1]] if len(starts) > 1 and starts[1] > 8 else times
    if len(starts) > 1 and not np.isclose(times[starts[1]], times[0]) and is_even(steps_of(times)):
        first = times
    rows = np.flatnonzero(np.isfinite(first))
    if len(rows) < 2 or first[rows[-1]] <= first[rows[0]]:
        return
    steps, even = steps_of(first), even_step(first)
    step = even or float(steps.mean())
    is_dated = first[rows[0]] > 9e8
    says_ms = bool(re.search(r"(?i)[ _(\[]ms", name)) and not is_dated
    # No EEG is sampled so slowly, so longer steps are milliseconds; steps of 1 may be a count.
    is_ms = says_ms or (step > 1 / SLOWEST_RATE and not is_dated)
    per_second = 1000 if is_ms else 1
    rate = per_second / step
    if rate < SLOWEST_RATE and is_dated and device.rates:
        raise MibenchError(
            f"Its column {name} shows {rate:.2g} rows per second, which is not raw EEG. Record it "
            "again with every sample kept (in Mind Monitor, the recording interval Constant)."
        )
    is_clock = rate >= SLOWEST_RATE and (says_ms or step != 1)
    content.clock = times / per_second if is_clock else None

    known = content.sfreq or reading.sfreq
    is_exact = is_clock and even is not None
    if not known:
        known = content.sfreq = device.rate_near(rate, 0.001 if is_exact else 0.02)
    if not known and not is_exact and (usual := np.median(steps)) > 0:
        known = content.sfreq = device.rate_near(per_second / usual, 0.005)  # many were lost
    if known and is_clock and abs(rate / known - 1) > 0.02:
        content.faults.append(
            f"Its column {name} implies {rate:.0f} samples per second, not {known:g}. Samples were "
            "lost, or dataset.sfreq is wrong."
        )
    if not known and is_exact:
        content.sfreq = float(round(rate)) if abs(rate - round(rate)) < 1e-3 * rate else rate
        content.notes.append(f"The rate, {content.sfreq:g} Hz, comes from the column {name}.")
    if not is_dated:
        firsts = times[starts] / step
        use_start(content, firsts, name, reading, is_count=not is_clock, are_epochs=are_epochs)
