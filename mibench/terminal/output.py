"""Lines and tables."""

import logging
from collections.abc import Iterable, Sequence

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

# Markup is off throughout, so that brackets in users' names stay text.
console = Console(markup=False, highlight=False, emoji=False)
if not console.is_terminal:
    console.width = 240


def say(text: str, style: str = "") -> None:
    # A terminal breaks prose between words; a path or a log's line stays whole.
    console.print(text, style=style, soft_wrap=not console.is_terminal or style == "dim")


def counted(number: int, noun: str) -> str:
    return f"1 {noun}" if number == 1 else f"{number} {noun}s"


class LogHandler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        if record.levelno >= logging.WARNING:
            say(f"Warning: {record.getMessage()}", "yellow")
        else:
            say(record.getMessage(), "dim")


def show_table(
    header: Sequence[str], rows: Iterable[Sequence[object]], left: int = 1, summary: bool = False
) -> None:
    """The first `left` columns are text, which wraps; `summary` sets the last row apart."""
    table = Table(
        box=box.SIMPLE_HEAD if console.is_terminal else None,
        pad_edge=False,
        show_edge=False,
        collapse_padding=console.is_terminal,
    )
    cells = [[Text(str(value)) for value in row] for row in rows]
    for index, name in enumerate(header):
        if index < left:
            table.add_column(Text(name), overflow="fold", no_wrap=summary and index == 0)
        else:  # as wide as its longest number, however long its heading
            texts = [*name.split(), *(row[index].plain for row in cells if index < len(row))]
            width = max(map(len, texts), default=0) if console.is_terminal else None
            table.add_column(Text(name), justify="right", overflow="fold", width=width)
    for row in cells:
        table.add_row(*row, style="bold" if summary and row is cells[-1] else None)
    if console.is_terminal:
        console.line()
    console.print(table)
    if console.is_terminal:
        console.line()


def show_notes(notes: Iterable[str]) -> None:
    for note in dict.fromkeys(notes):
        say(f"Note: {note}", "yellow")
