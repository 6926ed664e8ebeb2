"""The papers' figures in the terminal."""

from collections.abc import Sequence

from mibench.report.forms import Row, Table, TableCell, number
from mibench.report.papers._columns import NOT_COMPARABLE, PublishedColumns
from mibench.report.results import Result
from mibench.terminal import say, show_table


def show_with_text(table: Table, left: int = 1) -> None:
    """Its marks become footnotes, since a long text would squeeze the numbers."""
    footnotes: dict[str, int] = {}
    lines = []
    for row in table.rows:
        line = [cell.text for cell in row.cells]
        line[0] += "".join(f" [{footnotes.setdefault(m, len(footnotes) + 1)}]" for m in row.marks)
        lines.append(line)
    show_table(table.header, lines, left)
    for mark, index in footnotes.items():
        say(f"[{index}] {mark}", "yellow")


def show_published(results: Sequence[Result]) -> None:
    """The accuracy of those results for which a paper has one, beside the paper's."""
    published = PublishedColumns(results)
    if not published.figures:
        return
    shown = [name for name in published.header if "accuracy" in name or "minus" in name]
    rows = []
    for result in published.figures:
        cells = dict(zip(published.header, published.cells(result), strict=True))
        reason = cells.get(NOT_COMPARABLE, TableCell()).text
        ours = [TableCell(result.label), number(result.accuracy.mean())]
        marks = [f"not comparable: {reason}"] if reason else []
        rows.append(Row(ours + [cells[name] for name in shown], marks))
    say("")
    show_with_text(Table("published", "", ["Beside the paper", "Our accuracy %", *shown], rows))
    for note in published.notes:
        say(note)
