"""Sections of tables, figures and text, written as one HTML page and as files for a paper."""

import base64
import logging
from collections.abc import Callable
from dataclasses import dataclass, field
from datetime import date
from pathlib import Path

import pandas as pd
from jinja2 import Environment, StrictUndefined

from mibench import __version__
from mibench.csv_files import to_csv
from mibench.errors import MibenchError
from mibench.report.figures.style import Missing, Plot
from mibench.report.forms import Table, escape, escape_markdown, file_name
from mibench.report.methods._sentences import Sentence
from mibench.report.papers import Citation, as_bibtex
from mibench.report.results import grouped
from mibench.storage import read_json, write_json, write_text

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Picture:
    name: str
    caption: str
    source: str  # the SVG as a data URL
    inches: float


@dataclass(frozen=True)
class Remark:
    text: str
    warns: bool = False


@dataclass(frozen=True)
class Paragraph:
    name: str
    sentences: list[Sentence]

    def written(self, as_text: Callable[[str], str], cited: Callable[[list[str]], str]) -> str:
        parts = []
        for sentence in self.sentences:
            keys = list(dict.fromkeys(reference.key for reference in sentence.references))
            parts.append(f"{as_text(sentence.text)}{cited(keys) if keys else ''}.")
        return " ".join(parts)

    @property
    def text(self) -> str:
        return self.written(str, lambda keys: f" [{', '.join(keys)}]")


@dataclass(frozen=True)
class Code:
    """Text to copy as it stands."""

    title: str
    path: str  # of its file, within the document's folder
    text: str
    notes: list[str] = field(default_factory=list)


@dataclass
class PageSection:
    chapter: str
    title: str
    items: list[Table | Picture | Remark | Paragraph | Code] = field(default_factory=list)


class Document:
    """Its sections write their files as they grow."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.sections: list[PageSection] = []
        self.files: list[str] = []
        self.references: list[Citation] = []

    def open(self, chapter: str, title: str) -> None:
        log.info("%s: %s", chapter, title)
        self.sections.append(PageSection(chapter, title))

    def note(self, text: str, warns: bool = False) -> None:
        self.sections[-1].items.append(Remark(text, warns))

    def table(self, table: Table) -> None:
        self.files += [f"tables/{path.name}" for path in table.write(self.folder / "tables")]
        self.sections[-1].items.append(table)

    def figure(self, owner: str, kind: str, draw: Callable[[], Plot | None]) -> None:
        try:
            plot = draw()
        except (Missing, MibenchError) as reason:
            self.note(f"No figure of the {kind}. {reason}", warns=True)
            return
        if plot:
            name = f"{owner}_{file_name(kind)}"
            svg, pdf = plot.save(self.folder / "figures" / name)
            self.files += [f"figures/{svg.name}", f"figures/{pdf.name}"]
            source = "data:image/svg+xml;base64," + base64.b64encode(svg.read_bytes()).decode()
            picture = Picture(name, plot.caption, source, plot.figure.get_figwidth())
            self.sections[-1].items.append(picture)

    def paragraph(self, name: str, sentences: list[Sentence]) -> None:
        paragraph = Paragraph(name, sentences)
        markdown = paragraph.written(escape_markdown, lambda keys: f" [@{'; @'.join(keys)}]")
        latex = paragraph.written(escape, lambda keys: f"~\\cite{{{','.join(keys)}}}")
        self._write(f"methods/{name}.md", f"{markdown}\n")
        self._write(f"methods/{name}.tex", f"{latex}\n")
        self.references += [each for sentence in sentences for each in sentence.references]
        self.sections[-1].items.append(paragraph)

    def code(self, code: Code) -> None:
        self._write(code.path, code.text)
        self.sections[-1].items.append(code)

    def data_file(self, path: str, table: pd.DataFrame) -> None:
        self._write(path, to_csv(table))

    def bibliography(self, chapter: str) -> None:
        """The entries that the paragraphs so far cite."""
        if self.references:
            self.open(chapter, "References")
            note = "Fields that could not be checked are left out: complete them before you submit."
            self.code(Code("BibTeX", "references.bib", as_bibtex(self.references), [note]))

    def write_latex(self, name: str) -> None:
        """A document that holds every table, figure and paragraph, each from its own file."""
        lines = [
            r"\documentclass{article}",
            r"\usepackage[margin=2cm]{geometry}",
            r"\usepackage{booktabs,graphicx,flafter}",
            r"\makeatletter\def\fps@table{!htbp}\def\fps@figure{!htbp}\makeatother",
            r"\setlength{\belowcaptionskip}{4pt}\sloppy",
            r"\begin{document}",
        ]
        for section in self.sections:
            if body := [line for item in section.items for line in _latex_lines(item)]:
                lines += [rf"\subsection*{{{escape(section.title)}}}", *body, r"\clearpage"]
        if self.references:
            lines += [r"\bibliographystyle{plain}", r"\bibliography{references}"]
        self._write(name, "\n".join([*lines, r"\end{document}", ""]))

    def write_page(self, name: str, title: str, introduction: str, manifest: str) -> Path:
        environment = Environment(
            autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True
        )
        template = Path(__file__).with_name("page.html.jinja").read_text("utf-8")
        page = environment.from_string(template).render(
            title=title,
            introduction=introduction,
            made=f"mibench {__version__}, {date.today()}",
            chapters=grouped(self.sections, lambda section: section.chapter),
            kind=lambda item: type(item).__name__,
        )
        write_text(self.folder / name, page)
        self._remove_stale_files(self.folder / manifest)
        return self.folder / name

    def _write(self, path: str, text: str) -> None:
        write_text(self.folder / path, text)
        self.files.append(path)

    def _remove_stale_files(self, manifest: Path) -> None:
        """An earlier page's table must not pass for a current one. Other files are left alone."""
        stale = set(read_json(manifest)) - set(self.files) if manifest.exists() else set()
        for pattern in ("tables/*", "figures/*", "methods/*", "runs/*/*", "references.bib"):
            for path in self.folder.glob(pattern):
                if path.relative_to(self.folder).as_posix() in stale:
                    path.unlink()
        write_json(manifest, self.files)


def _latex_lines(item: object) -> list[str]:
    if isinstance(item, Table):
        return [rf"\input{{tables/{item.name}}}"]
    if isinstance(item, Paragraph):
        return [rf"\input{{methods/{item.name}}}"]
    if isinstance(item, Picture):
        return [
            r"\begin{figure}\centering",
            rf"\includegraphics[scale=0.9]{{figures/{item.name}.pdf}}",
            rf"\caption{{{escape(item.caption)}}}\label{{fig:{item.name}}}",
            r"\end{figure}",
        ]
    return []
