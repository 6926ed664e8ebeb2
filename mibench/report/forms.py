"""A table, and its CSV, Markdown and LaTeX forms. Whatever a cell holds stays text in each."""

import math
import re
from dataclasses import dataclass, field
from pathlib import Path

import pandas as pd

from mibench.csv_files import to_csv
from mibench.storage import write_text

UNDEFINED = "–"


@dataclass(frozen=True)
class Cell:
    """`numbers` are what CSV gets in place of `text`, keyed by a suffix to the column's name."""

    text: str = ""
    numbers: dict[str, float] = field(default_factory=dict)
    bold: bool = False
    remark: str = ""  # CSV's stand-in for a footnote sign in `text`


def number(value: float | None, spec: str = ".2f", bold: bool = False) -> Cell:
    if value is None or math.isnan(value):
        return Cell(UNDEFINED, {"": math.nan})
    return Cell(format(value, spec), {"": value}, bold)


def spread(mean: float, sd: float, spec: str = ".2f", bold: bool = False) -> Cell:
    text = number(mean, spec).text + ("" if math.isnan(sd) else f" ± {sd:{spec}}")
    return Cell(text, {"": mean, " SD": sd}, bold)


def interval(low: float, high: float) -> Cell:
    text = UNDEFINED if math.isnan(low) else f"{low:.2f} to {high:.2f}"
    return Cell(text, {" low": low, " high": high})


def p_value(p: float | None) -> Cell:
    return Cell("<0.001", {"": p}) if p is not None and p < 0.001 else number(p, ".3f")


@dataclass(frozen=True)
class Row:
    cells: list[Cell]  # missing ones at the end are empty
    marks: list[str] = field(default_factory=list)
    summary: bool = False  # set apart from the rows above


@dataclass(frozen=True)
class Table:
    name: str  # of its files
    title: str
    header: list[str]
    rows: list[Row]
    notes: list[str] = field(default_factory=list)

    @property
    def shared_marks(self) -> list[str]:
        """The marks of every row with a number. They stand in the caption, and not in each row."""
        scored = [row for row in self.rows if any(cell.numbers for cell in row.cells)] or self.rows
        return [mark for mark in scored[0].marks if all(mark in row.marks for row in scored)]

    @property
    def caption(self) -> str:
        return self.title + (f" [{'; '.join(self.shared_marks)}]" if self.shared_marks else "")

    def laid_out(self, hoist: bool = True) -> tuple[list[str], list[Row]]:
        """The header and full rows, with a column of the marks that the caption does not hold."""
        shared = self.shared_marks if hoist else []
        marks = ["; ".join(mark for mark in row.marks if mark not in shared) for row in self.rows]
        extra = any(marks) or not hoist
        rows = []
        for row, text in zip(self.rows, marks, strict=True):
            padding = [Cell()] * (len(self.header) - len(row.cells))
            rows.append(Row(row.cells + padding + [Cell(text)] * extra, row.marks, row.summary))
        return self.header + ["Marks"] * extra, rows

    @property
    def numeric(self) -> list[bool]:
        """For each column as laid out, whether it holds numbers."""
        columns = zip(*(row.cells for row in self.laid_out()[1]), strict=True)
        return [any(cell.numbers for cell in column) for column in columns]

    def write(self, folder: Path) -> list[Path]:
        forms = {"csv": as_csv, "md": as_markdown, "tex": as_latex}
        texts = {folder / f"{self.name}.{suffix}": form(self) for suffix, form in forms.items()}
        for path, text in texts.items():
            write_text(path, text)
        return list(texts)


def file_name(text: str) -> str:
    """Lower-case ASCII that is safe in any file system, URL and LaTeX command."""
    return re.sub(r"[^a-z0-9]+", "_", text.lower()).strip("_")[:100] or "unnamed"


def as_csv(table: Table) -> str:
    """Unrounded numbers in columns of their own, and each row's marks."""
    header, rows = table.laid_out(hoist=False)
    columns = []
    for name, cells in zip(header, zip(*(row.cells for row in rows), strict=True), strict=True):
        suffixes = dict.fromkeys(suffix for cell in cells for suffix in cell.numbers)
        for suffix in suffixes:
            values = [cell.numbers.get(suffix, math.nan) for cell in cells]
            columns.append(pd.Series(values, name=name + suffix).round(10))
        texts = [cell.remark if cell.numbers else cell.text for cell in cells]
        if any(texts) or not suffixes:
            columns.append(pd.Series(texts, name=name + " note" * bool(suffixes)))
    return to_csv(pd.concat(columns, axis=1))


def _markdown(text: str) -> str:
    text = re.sub(r"[\\`*\[\]|~$#@]|(?<![^\W_])_|_(?![^\W_])|:(?=//)", r"\\\g<0>", text)
    return " ".join(text.replace("&", "&amp;").replace("<", "&lt;").split())


def as_markdown(table: Table) -> str:
    header, rows = table.laid_out()
    lines = [list(map(_markdown, header)), ["--:" if right else ":--" for right in table.numeric]]
    for row in rows:
        lines.append([("**{}**" if c.bold else "{}").format(_markdown(c.text)) for c in row.cells])
    body = "\n".join(f"| {' | '.join(line)} |" for line in lines)
    parts = [f"**{_markdown(table.caption)}**", body, *map(_markdown, table.notes)]
    return "\n\n".join(parts) + "\n"


_LATEX = str.maketrans(
    {sign: "\\" + sign for sign in "&%$#_{}"}
    # A row that starts with [ or * would be read as an argument of the line break before it.
    | {sign: "{" + sign + "}" for sign in "[]*"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "`": r"\textasciigrave{}"}
    | {"±": r"$\pm$", "×": r"$\times$", "β": r"$\beta$", "µ": r"$\mu$", "†": r"$^\dagger$"}
    | {"–": "--"}
)


def _latex(text: str) -> str:
    return " ".join(text.split()).translate(_LATEX)


def as_latex(table: Table) -> str:
    """A float that needs the packages booktabs and adjustbox."""
    header, rows = table.laid_out()
    body = []
    for before, row in zip([rows[0], *rows], rows, strict=False):
        texts = [(r"\textbf{%s}" if c.bold else "%s") % _latex(c.text) for c in row.cells]
        body += [r"\midrule"] * (row.summary and not before.summary) + [" & ".join(texts) + r" \\"]
    lines = [
        r"% Needs \usepackage{booktabs,adjustbox}",
        r"\begin{table}",
        r"\centering",
        rf"\caption{{{_latex(table.caption)}}}",
        r"\begin{adjustbox}{max width=\linewidth}",
        rf"\begin{{tabular}}{{{''.join('r' if right else 'l' for right in table.numeric)}}}",
        r"\toprule",
        " & ".join(map(_latex, header)) + r" \\",
        r"\midrule",
        *body,
        r"\bottomrule",
        r"\end{tabular}",
        r"\end{adjustbox}",
        rf"\par\smallskip{{\footnotesize\raggedright {_latex(' '.join(table.notes))}\par}}",
        r"\end{table}",
    ]
    return "\n".join(lines) + "\n"
