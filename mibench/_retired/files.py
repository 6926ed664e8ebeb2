"""Names that a release offered in `mibench.data.files`, and that nothing uses."""

import re
from collections.abc import Sequence
from pathlib import Path

from mibench.data.files._readers.encoding import decode
from mibench.data.files._readers.text import TextTable, parse_table


def read_table(
    path: Path, encoding: str | None, known_names: re.Pattern[str], expected: Sequence[str] = ()
) -> TextTable:
    """Parse a text file. The `expected` words help to tell its encoding."""
    return parse_table(*decode(path.read_bytes(), encoding, expected), known_names)
