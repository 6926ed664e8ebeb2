"""CSV files in which users' text stays text, in a spreadsheet and when read back."""

import re
from pathlib import Path
from typing import Any

import pandas as pd

from mibench.storage import write_text

TEXT_COLUMNS = ("subject", "session", "label", "predicted", "stage", "chosen", "name")
_FORMULA = re.compile(r"(?![+-]?\d+(\.\d+)?$)\s*[=+\-@']|[\t\r]")


def _guard(value: Any) -> Any:
    return f"'{value}" if isinstance(value, str) and _FORMULA.match(value) else value


def to_csv(table: pd.DataFrame) -> str:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    guarded = table.rename(columns=_guard)
    for position, dtype in enumerate(table.dtypes):
        if not pd.api.types.is_numeric_dtype(dtype):
            guarded.isetitem(position, table.iloc[:, position].map(_guard))
    return guarded.to_csv(index=False, lineterminator="\n")


def write_csv(path: Path, table: pd.DataFrame) -> None:
    write_text(path, to_csv(table))


def read_csv(path: Path) -> pd.DataFrame:
    text_types = dict.fromkeys(TEXT_COLUMNS, str)
    table = pd.read_csv(path, dtype=text_types, keep_default_na=False, na_values=[""])
    for name in table.columns.intersection(TEXT_COLUMNS):
        table[name] = table[name].fillna("").str.removeprefix("'")
    return table
