"""The report: which tables and figures it holds, their files, and the one HTML page."""

import base64
import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from datetime import date
from functools import partial
from pathlib import Path

from jinja2 import Environment, StrictUndefined

from mibench import __version__
from mibench.errors import MibenchError, did_you_mean
from mibench.report import tables
from mibench.report.audit import audit_tables, read_audit
from mibench.report.figures import learning, scores, signals, weights
from mibench.report.figures.example import Example
from mibench.report.figures.style import Missing, Plot, paper_style
from mibench.report.forms import Table, file_name
from mibench.report.results import Result, choose_reference, gather, grouped
from mibench.report.sweeps import Block, read_sweep
from mibench.runs.store import stored_runs
from mibench.storage import read_json, write_json, write_text

MOST_SERIES = 16  # beyond this, a figure with a colour or panel for each method is unreadable
RUN_FIGURES: dict[str, Callable[[Example], Plot | None]] = {
    "confusion": lambda example: scores.confusion(example.result),
    "learning curves": learning.learning_curves,
    "reconstruction": signals.reconstruction,
    "t-SNE": signals.feature_map,
    "branch weights": weights.branch_weights,
    "spatial filters": weights.scalp_maps,
}

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Picture:
    name: str
    caption: str
    source: str  # the SVG as a data URL
    inches: float


@dataclass(frozen=True)
class Note:
    text: str
    warns: bool = False


@dataclass
class Section:
    chapter: str
    title: str
    items: list[Table | Picture | Note] = field(default_factory=list)


def write_report(
    output_dir: Path,
    folder: Path,
    n_details: int = 4,
    details: Sequence[str] = (),
    reference: str | None = None,
) -> Path:
    """Write `index.html`, `tables/` and `figures/` into `folder`, and return the page's path.

    The runs named in `details`, or else `n_details` of them, get figures of their own.
    `reference` names the method that the others are tested against.
    """
    runs = stored_runs(output_dir)
    if not runs:
        raise MibenchError(
            f"{output_dir} holds no finished fold. Run a study first, or name its output_dir."
        )
    results = gather(runs)
    files = sorted((output_dir / "sweeps").glob("*/sweep.json"))
    blocks = [
        replace(block, name=f"{block.name}_{file_name(file.parent.name[-6:])}")
        for file in files
        for block in read_sweep(file.parent, runs)
    ]
    if reference:
        _matching([*results, *(result for block in blocks for result in block.results)], reference)
    detailed = [result for name in details for result in _matching(results, name)]
    detailed = list(dict.fromkeys(detailed)) or _representatives(results)[:n_details]

    report = _Report(folder, reference)
    with paper_style():
        report.comparisons(results, blocks)
        for block in blocks:
            report.sweep(block)
        report.audits(results)
        report.details(detailed, chosen=bool(details))
        report.overview(results)
    return report.finish(output_dir.name, len(runs))


def _matching(results: list[Result], name: str) -> list[Result]:
    if not (found := [result for result in results if name in result.aliases]):
        hint = did_you_mean(name, {each for result in results for each in result.aliases})
        raise MibenchError(
            f"No run is called {name}.{hint} Give a model, a method's label in the report, or "
            "the name of a run's folder."
        )
    return found


def _representatives(results: list[Result]) -> list[Result]:
    """One result for each model and dataset; those with the most to show come first."""

    def merit(result: Result) -> tuple[bool, int, float]:
        whole = all(result.config.loss.weights.values())
        return whole, len(result.folds), result.subjects["val_accuracy"].mean()

    def interest(result: Result) -> tuple[bool, bool, float]:
        special = result.name("model") in ("min2net", "min2net_v2", "wmb")
        return "simulated data" not in result.marks, special, merit(result)[2]

    groups = grouped(results, lambda result: (result.name("model"), result.title("dataset")))
    return sorted((max(group, key=merit) for group in groups), key=interest, reverse=True)


def _place(result: Result) -> str:
    return f"{result.label} on {result.title('dataset')}, {result.name('protocol')}"


class _Report:
    """Sections that write their files as they grow."""

    def __init__(self, folder: Path, reference: str | None) -> None:
        self.folder, self.reference = folder, reference
        self.sections: list[Section] = []
        self.files: list[str] = []

    def comparisons(self, results: list[Result], blocks: list[Block]) -> None:
        """All methods that share test trials. A grid enters as its pick by validation."""
        grids = [block for block in blocks if block.is_grid and block.pick]
        compared = [block for block in blocks if not block.is_grid]
        swept = [_run_names([block]) for block in compared if len(block.comparisons) == 1]
        # A cell keeps a row of its own if it was also run apart from its grid.
        absorbed = {
            run.name
            for block in grids
            for cell in block.results
            for run in cell.runs
            if len(run.finished) == len(cell.folds)
        } - _run_names(compared)
        methods = [r for r in results if any(run.name not in absorbed for run in r.runs)]
        for block in grids:
            assert block.pick
            label = f"{block.pick.name('model')} ({' '.join(block.short_keys)} by validation)"
            methods.append(replace(block.pick, label=label))
        for number, peers in enumerate(grouped(methods, lambda result: result.tested), start=1):
            if {run.name for result in peers for run in result.runs} in swept:
                continue  # a sweep's section says it all
            datasets, protocols = (
                dict.fromkeys(result.title(group) for result in peers)
                for group in ("dataset", "protocol")
            )
            title = f"{', '.join([*datasets, *protocols])} (n={len(peers[0].subjects)})"
            self._open("Methods on the same test trials", title)
            self._compare(f"study_{number}", title, _told_apart(peers))

    def sweep(self, block: Block) -> None:
        self._open("Sweeps", block.title)
        self._table(tables.sweep_table(block))
        if block.is_grid and block.pick:
            # A grid is a search, not a set of hypotheses, so only --reference tests its cells.
            if len(block.keys) in (2, 3):
                self._figure(block.name, "heat map", partial(scores.heat_map, block))
            else:
                self._figure(
                    block.name, "summary", partial(scores.summary, [*block.results, block.pick])
                )
        for name, title, peers in block.comparisons:
            if not block.is_grid or any(self.reference in peer.aliases for peer in peers):
                self._compare(name, title, peers)

    def _compare(self, name: str, title: str, results: list[Result]) -> None:
        reference = choose_reference(results, self.reference)
        self._table(tables.subject_table(name, title, results, reference))
        if len(results) > 1:
            self._table(tables.paired_table(name, title, results, reference))
            self._figure(name, "summary", lambda: scores.summary(results))
        if len(results) <= MOST_SERIES and len(reference.subjects) > 1:
            self._figure(name, "subjects", lambda: scores.per_subject(results))
        if 1 < len(results) <= MOST_SERIES:
            self._figure(name, "paired", lambda: scores.paired(results, reference))

    def audits(self, results: list[Result]) -> None:
        for result, run in [(each, run) for each in results for run in each.runs]:
            if audit := read_audit(run):
                title = _place(result) + f", seed {run.config.seed}" * (len(result.runs) > 1)
                self._open("Audits", title)
                self._note(audit["verdict"], warns=audit["flagged"])
                for table in audit_tables(_stem(run.name) + "_audit", title, audit, run):
                    self._table(table)

    def details(self, results: list[Result], chosen: bool) -> None:
        shown_data = set()
        for result in results:
            self._open("Runs in detail", _place(result))
            if result is results[0] and not chosen:
                self._note(
                    "This part shows a few models, each by its run with the most folds and then "
                    "the best validation accuracy. --details N shows more, and --run NAME others."
                )
            example, figures = Example(result), dict(RUN_FIGURES)
            if (data := example.run.info["identity"]) not in shown_data:
                figures["band energy"] = signals.band_energy
                shown_data.add(data)
            self._note(f"Folder: runs/{example.run.name}")
            for kind, draw in figures.items():
                self._figure(_stem(example.run.name), kind, partial(draw, example))

    def overview(self, results: list[Result]) -> None:
        self._open("Appendix", "All runs")
        ordered = sorted(results, key=lambda r: (r.title("dataset"), r.name("protocol")))
        self._table(tables.overview_table(ordered))
        runs = [run for result in results for run in result.runs]
        for note in dict.fromkeys(note for run in runs for note in run.info["notes"]):
            self._note(note)

    def _open(self, chapter: str, title: str) -> None:
        log.info("%s: %s", chapter, title)
        self.sections.append(Section(chapter, title))

    def _note(self, text: str, warns: bool = False) -> None:
        self.sections[-1].items.append(Note(text, warns))

    def _table(self, table: Table) -> None:
        self.files += [f"tables/{path.name}" for path in table.write(self.folder / "tables")]
        self.sections[-1].items.append(table)

    def _figure(self, owner: str, kind: str, draw: Callable[[], Plot | None]) -> None:
        try:
            plot = draw()
        except (Missing, MibenchError) as reason:
            self._note(f"No figure of the {kind}. {reason}", warns=True)
            return
        if plot:
            name = f"{owner}_{file_name(kind)}"
            svg, pdf = plot.save(self.folder / "figures" / name)
            self.files += [f"figures/{svg.name}", f"figures/{pdf.name}"]
            source = "data:image/svg+xml;base64," + base64.b64encode(svg.read_bytes()).decode()
            picture = Picture(name, plot.caption, source, plot.figure.get_figwidth())
            self.sections[-1].items.append(picture)

    def finish(self, name: str, n_runs: int) -> Path:
        environment = Environment(
            autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True
        )
        template = Path(__file__).with_name("page.html.jinja").read_text("utf-8")
        page = environment.from_string(template).render(
            name=name,
            n_runs=n_runs,
            made=f"mibench {__version__}, {date.today()}",
            chapters=grouped(self.sections, lambda section: section.chapter),
            kind=lambda item: type(item).__name__,
        )
        write_text(self.folder / "index.html", page)
        self._remove_stale_files()
        return self.folder / "index.html"

    def _remove_stale_files(self) -> None:
        """An earlier report's table must not pass for a current one. Other files are left alone."""
        manifest = self.folder / ".files.json"
        stale = set(read_json(manifest)) - set(self.files) if manifest.exists() else set()
        for path in [*self.folder.glob("tables/*"), *self.folder.glob("figures/*")]:
            if path.relative_to(self.folder).as_posix() in stale:
                path.unlink()
        write_json(manifest, self.files)


def _stem(run_name: str) -> str:
    """A run's name for files. Its digest stays, however long the rest."""
    label, _, key = run_name.rpartition("_")
    return f"{file_name(label)}_{file_name(key)}"


def _run_names(blocks: list[Block]) -> set[str]:
    return {run.name for block in blocks for result in block.results for run in result.runs}


def _told_apart(results: list[Result]) -> list[Result]:
    """With distinct labels, which name the protocol and dataset where these are not the usual."""
    labels = [result.label for result in results]
    for group in ("protocol", "dataset"):
        titles = [result.title(group) for result in results]
        usual = {title for title in titles if titles.count(title) > len(titles) / 2}
        pairs = zip(labels, titles, strict=True)
        labels = [label + f" [{title}]" * (title not in usual) for label, title in pairs]
    return [
        replace(result, label=f"{label} #{number}" if labels.count(label) > 1 else label)
        for number, (result, label) in enumerate(zip(results, labels, strict=True), start=1)
    ]
