"""How every figure looks, carries its marks and is saved."""

import textwrap
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from mibench.report.differences import shared_departures, unlike_marks
from mibench.report.results import Result, all_marks
from mibench.storage import atomic

WIDTH = 7.0  # inches: two columns of a journal page
# Okabe and Ito's colours, which stay distinct for colour-blind readers, and two more.
COLOURS = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#8C8C8C"]
COLOURS += ["#882255"]
BLUE, ORANGE, GREY = COLOURS[0], COLOURS[1], COLOURS[7]
MARKERS = "os^Dv"
_STYLE: Any = {
    "text.parse_math": False,  # a $ in a user's name stays a $
    "font.size": 8,
    "axes.titlesize": 8.5,
    "figure.titlesize": 9,
    "figure.labelsize": 8,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.linewidth": 0.6,
    "xtick.major.width": 0.6,
    "ytick.major.width": 0.6,
    "lines.linewidth": 1.2,
    "legend.frameon": False,
    "pdf.fonttype": 42,  # publishers refuse Type 3 fonts
    "svg.fonttype": "none",  # the reader's fonts can show any script
    "svg.hashsalt": "mibench",
}


class Missing(Exception):
    """A figure cannot be drawn. The message says why."""


@dataclass(frozen=True)
class Plot:
    figure: Figure
    caption: str
    marks: list[str]

    def save(self, stem: Path, formats: Sequence[str] = ("svg", "pdf")) -> list[Path]:
        """Write the files, with the marks on the figure itself so that they travel with it."""
        if self.marks:
            width = int(self.figure.get_figwidth() * 17)
            text = textwrap.fill(f"[{'; '.join(self.marks)}]", width)
            self.figure.text(
                0.5,
                -0.04 / self.figure.get_figheight(),
                text,
                ha="center",
                va="top",
                size=7,
                color="#9A3412",
            )
        paths = [stem.with_suffix(f".{kind}") for kind in formats]
        # Laying out is most of the cost, so it is done once for all formats.
        if engine := self.figure.get_layout_engine():
            engine.execute(self.figure)
        self.figure.set_layout_engine(None)
        box = self.figure.get_tightbbox().padded(0.06)
        for path in paths:
            with atomic(path) as draft:
                self.figure.savefig(draft, bbox_inches=box, dpi=200)
        return paths


@contextmanager
def paper_style() -> Iterator[None]:
    with matplotlib.rc_context(), warnings.catch_warnings():
        matplotlib.rcdefaults()
        matplotlib.rcParams.update(_STYLE)
        warnings.filterwarnings("ignore", "Glyph .* missing")
        yield


def panels(
    count: int, n_columns: int, height: float, width: float = WIDTH, **options: Any
) -> tuple[Figure, list[Axes]]:
    """`count` axes in rows that are `height` inches high."""
    n_columns = min(count, n_columns)
    n_rows = -(-count // n_columns)
    figure = Figure(figsize=(width, height * n_rows), layout="constrained")
    axes = list(figure.subplots(n_rows, n_columns, squeeze=False, **options).flat)
    for spare in axes[count:]:
        spare.remove()
    return figure, axes[:count]


def colour(index: int) -> str:
    return COLOURS[index % len(COLOURS)]


def marker(index: int) -> str:
    """Colours and markers repeat at different periods, so 45 series stay distinct."""
    return MARKERS[index % len(MARKERS)]


class Palette:
    """A colour and a marker for each method, alike in all the figures that share the palette."""

    def __init__(self) -> None:
        self.numbers: dict[object, int] = {}

    def of(self, results: Sequence[Result]) -> list[tuple[str, str]]:
        """A result whose colour an earlier one has in this figure takes a free one, if any is."""
        numbers = [self.numbers.setdefault(_method(each), len(self.numbers)) for each in results]
        inks = list(map(colour, numbers))
        free = (ink for ink in COLOURS if ink not in inks)
        return [
            (
                next(free, ink) if ink in inks[:index] else ink,
                marker(number + numbers[:index].count(number)),
            )
            for index, (number, ink) in enumerate(zip(numbers, inks, strict=True))
        ]


def _method(result: Result) -> object:
    """What stays of a method from one dataset or protocol to the next, unlike its digest."""
    departures = [
        each
        for each in shared_departures(result)
        # Calibration with and without the other subjects gives two curves in one figure.
        if not each.startswith("protocol.") or each.startswith("protocol.others=")
    ]
    return result.title("model"), result.picked, result.settings.get("code"), *departures


def wrapped(name: str, width: int = 24) -> str:
    return textwrap.fill(name, width, max_lines=3, placeholder="…")


def name_ticks(axis: Any, names: Sequence[str], room: int = 90) -> None:
    """Names at 0, 1, ... of `axis`, upright if they exceed `room` characters side by side."""
    crowded = axis.axis_name == "x" and len(names) * (1 + max(map(len, names))) > room
    size = 8 if len(names) <= 25 else 5.5
    axis.set_ticks(range(len(names)), map(wrapped, names), rotation=90 if crowded else 0, size=size)


def marks_of(results: Sequence[Result]) -> list[str]:
    """The results' marks; one that not all of them bear names those that do."""
    marks = []
    for mark in all_marks(results):
        bearers = [result.label for result in results if mark in result.marks]
        others = [result.label for result in results if mark not in result.marks]
        who = ", ".join(bearers) if len(bearers) <= len(others) else f"all but {', '.join(others)}"
        marks.append(f"{mark} ({who})" if others else mark)
    return marks + unlike_marks(results)
