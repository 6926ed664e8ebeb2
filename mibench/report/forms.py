"""A table, and its CSV, Markdown and LaTeX forms. Whatever a cell holds stays text in each."""

import math
import re
import unicodedata
from dataclasses import dataclass, field
from pathlib import Path

import pandas as pd

from mibench.csv_files import to_csv
from mibench.storage import write_text

UNDEFINED = "–"
MOST_LATEX_ROWS = 40  # a float cannot break across pages, so a longer table becomes several
_GREEK = "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau"
_SIGNS = (
    {sign: "\\" + sign for sign in "&%$#_{}"}
    # A row that starts with [ or * would be read as an argument of the line break before it.
    | {sign: "{" + sign + "}" for sign in "[]*"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "`": r"\textasciigrave{}"}
    | {"±": r"$\pm$", "×": r"$\times$", "µ": r"$\mu$", "†": r"$^\dagger$", "²": "$^2$"}
    | {"–": "--", "—": "---", "…": r"\dots{}", "“": "``", "”": "''", "‘": "`", "’": "'"}
    | {
        letter: f"$\\{name}$"
        for letter, name in zip("αβγδεζηθικλμνξπρστ", _GREEK.split(), strict=True)
    }
)
# LaTeX's default fonts have these accents (no ogonek), and these other letters.
_ACCENTED = re.compile("[A-Za-z][\u0300-\u0304\u0306-\u0308\u030a-\u030c\u0327]")
_LETTERS = "ßøØæÆœŒłŁı°"


@dataclass(frozen=True)
class TableCell:
    """`numbers` are what CSV gets in place of `text`, keyed by a suffix to the column's name."""

    text: str = ""
    numbers: dict[str, float] = field(default_factory=dict)
    bold: bool = False
    remark: str = ""  # CSV's stand-in for a footnote sign in `text`


def text_cells(*texts: str) -> list[TableCell]:
    return [TableCell(text) for text in texts]


def formatted(value: float, spec: str = ".2f") -> str:
    """Values that differ by rounding error alone print alike, and a zero has no sign."""
    text = format(round(value, 9), spec)
    return text if re.search("[1-9]", text) else text.lstrip("+-")


def number(value: float | None, spec: str = ".2f", bold: bool = False) -> TableCell:
    if value is None or math.isnan(value):
        return TableCell(UNDEFINED, {"": math.nan})
    return TableCell(formatted(value, spec), {"": value}, bold)


def spread(mean: float, sd: float, spec: str = ".2f", bold: bool = False) -> TableCell:
    text = number(mean, spec).text + ("" if math.isnan(sd) else f" ± {formatted(sd, spec)}")
    return TableCell(text, {"": mean, " SD": sd}, bold)


def interval(low: float, high: float) -> TableCell:
    text = UNDEFINED if math.isnan(low) else f"{formatted(low)} to {formatted(high)}"
    return TableCell(text, {" low": low, " high": high})


def p_value(p: float | None) -> TableCell:
    return TableCell("<0.001", {"": p}) if p is not None and p < 0.001 else number(p, ".3f")


@dataclass(frozen=True)
class Row:
    cells: list[TableCell]  # missing ones at the end are empty
    marks: list[str] = field(default_factory=list)
    summary: bool = False  # set apart from the rows above

    @property
    def has_numbers(self) -> bool:
        return any(cell.numbers for cell in self.cells)


@dataclass(frozen=True)
class Table:
    name: str  # of its files
    title: str
    header: list[str]
    rows: list[Row]
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)  # notes that must not be overlooked
    n_labels: int = 1  # the leading columns that together name a row

    @property
    def shared_marks(self) -> list[str]:
        """The marks of every row with a number. They stand in the caption, and not in each row."""
        scored = [row for row in self.rows if row.has_numbers] or self.rows
        return [mark for mark in scored[0].marks if all(mark in row.marks for row in scored)]

    @property
    def caption(self) -> str:
        return self.title + (f" [{'; '.join(self.shared_marks)}]" if self.shared_marks else "")

    def laid_out(self, hoist: bool = True) -> tuple[list[str], list[Row]]:
        """The header and full rows, with a column of the marks that the caption does not hold."""
        shared = self.shared_marks if hoist else []
        marks = ["; ".join(mark for mark in row.marks if mark not in shared) for row in self.rows]
        with_marks = any(marks) or not hoist
        rows = []
        for row, text in zip(self.rows, marks, strict=True):
            cells = row.cells + [TableCell()] * (len(self.header) - len(row.cells))
            if with_marks:
                cells.append(TableCell(text))
            rows.append(Row(cells, row.marks, row.summary))
        return [*self.header, "Marks"] if with_marks else self.header, rows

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
            columns.append(pd.Series(texts, name=f"{name} note" if suffixes else name))
    return to_csv(pd.concat(columns, axis=1))


def escape_markdown(text: str) -> str:
    text = re.sub(r"[\\`*\[\]|~$#@]|(?<![^\W_])_|_(?![^\W_])|:(?=//)", r"\\\g<0>", text)
    return " ".join(text.replace("&", "&amp;").replace("<", "&lt;").split())


def as_markdown(table: Table) -> str:
    header, rows = table.laid_out()
    lines = [
        list(map(escape_markdown, header)),
        ["--:" if right else ":--" for right in table.numeric],
    ]
    for row in rows:
        lines.append(
            [("**{}**" if c.bold else "{}").format(escape_markdown(c.text)) for c in row.cells]
        )
    body = "\n".join(f"| {' | '.join(line)} |" for line in lines)
    parts = [
        f"**{escape_markdown(table.caption)}**",
        body,
        *map(escape_markdown, table.warnings + table.notes),
    ]
    return "\n\n".join(parts) + "\n"


def as_latex(table: Table) -> str:
    """A float labelled `tab:<name>`, which needs the packages booktabs and graphicx."""
    header, rows = table.laid_out()
    columns = "".join("r" if right else "l" for right in table.numeric)
    lines = [r"% Needs \usepackage{booktabs,graphicx}"]
    for start in range(0, len(rows), MOST_LATEX_ROWS):
        lines += [r"\begin{table}", r"\centering"]
        if start:
            lines.append(r"\addtocounter{table}{-1}")
            lines.append(rf"\caption[]{{{escape(table.caption)} (continued)}}")
        else:
            lines += [rf"\caption{{{escape(table.caption)}}}", rf"\label{{tab:{table.name}}}"]
        lines += [
            r"\resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}{\small%",
            rf"\begin{{tabular}}{{{columns}}}",
            r"\toprule",
            " & ".join(map(escape, header)) + r" \\",
            r"\midrule",
            *_latex_rows(rows[start : start + MOST_LATEX_ROWS]),
            r"\bottomrule",
            r"\end{tabular}}",
        ]
        if start + MOST_LATEX_ROWS >= len(rows):
            notes = escape(" ".join(table.warnings + table.notes))
            lines.append(rf"\par\smallskip{{\footnotesize\raggedright {notes}\par}}")
        lines.append(r"\end{table}")
    return "\n".join(lines) + "\n"


def _latex_rows(rows: list[Row]) -> list[str]:
    lines = []
    for before, row in zip([rows[0], *rows], rows, strict=False):
        if row.summary and not before.summary:
            lines.append(r"\midrule")
        lines.append(" & ".join(map(_latex_cell, row.cells)) + r" \\")
    return lines


def _latex_cell(cell: TableCell) -> str:
    text = escape(cell.text)
    if cell.numbers:
        text = re.sub(r"(?<![\w-])-(?=\d)", "$-$", text)
    elif len(cell.text) > 36:  # or the whole table would shrink to fit it
        text = rf"\parbox[t]{{15em}}{{\raggedright {text}\strut}}"
    return rf"\textbf{{{text}}}" if cell.bold else text


def escape(text: str) -> str:
    text = unicodedata.normalize("NFC", " ".join(text.split()))
    return "".join(map(_character, text))


def _character(character: str) -> str:
    if character in _SIGNS:
        return _SIGNS[character]
    accented = character < "\u0180" and _ACCENTED.fullmatch(unicodedata.normalize("NFD", character))
    if accented or character in _LETTERS or " " <= character <= "~":
        return character
    code = f"(U+{ord(character):04X})"
    if not character.isprintable():
        return code
    # XeLaTeX and LuaLaTeX can set any script; pdfLaTeX would stop.
    return rf"\ifdefined\Umathcode {character}\else {code}\fi{{}}"
