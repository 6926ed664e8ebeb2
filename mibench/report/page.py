"""The report: which tables, figures and paragraphs it holds."""

import logging
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

from mibench.errors import MibenchError, did_you_mean
from mibench.report import tables
from mibench.report._explanation import Explanation
from mibench.report._groups import Groups, dataset_of, read_groups
from mibench.report._joined import JoinedRun, join_warnings
from mibench.report.calibration import CalibrationStudy, calibrations, numbered
from mibench.report.document import Code, Document
from mibench.report.figures import scores, signals, weights
from mibench.report.figures._importance import explanation_figures
from mibench.report.figures.example import Example
from mibench.report.figures.style import Palette, Plot, paper_style
from mibench.report.forms import file_name
from mibench.report.methods import methods_paragraph
from mibench.report.methods._commands import Repeater, caveats
from mibench.report.methods._sentences import Sentence
from mibench.report.recipes import RecipeSource
from mibench.report.results import Result, choose_reference, grouped, spans_sizes
from mibench.report.sweeps import Block, ShownRuns, matching, run_names
from mibench.report.tables._calibration import calibration_tables
from mibench.report.tables._groups import group_table, group_test_name, group_test_table
from mibench.report.tables._picks import picks_table
from mibench.report.tables._runs import audit_tables, search_tables
from mibench.report.wording import counted, listed, named_subjects
from mibench.runs.scores import ACCURACY, TEST_METRICS, Metric
from mibench.runs.store import StoredRun, read_audit

log = logging.getLogger(__name__)

MOST_SERIES = 16  # beyond this, a figure with a colour or panel for each method is unreadable
MOST_PAIRED = 8  # cells of a grid; with more, the correction for all pairs hides any difference
RUN_FIGURES: dict[str, Callable[[Example], Plot | None]] = {
    "confusion": lambda example: scores.confusion(example.result),
    "learning curves": weights.learning_curves,
    "reconstruction": signals.reconstruction,
    "t-SNE": signals.feature_map,
    "branch weights": weights.branch_weights,
    "activation patterns": weights.scalp_maps,
}


def write_report(
    output_dir: Path,
    folder: Path,
    n_details: int = 4,
    details: Sequence[str] = (),
    reference: str | None = None,
    metric: str = "accuracy",
    only: Sequence[str] = (),
    exclude: Sequence[str] = (),
    recipes: RecipeSource | None = None,
    also: Sequence[Path] = (),
    by: str | None = None,
    participants: Path | None = None,
) -> Path:
    """Write `index.html`, `report.tex` and their files into `folder`, and return the page's path.

    The runs named in `details`, or else `n_details` of them, get figures of their own.
    `reference` names the method that the others are tested against, on `metric`. `recipes` stands
    in for the runs that were stored without their recipe. `also` are further output folders.
    `by` is the column that groups the subjects, in `participants` or the data's own table.
    """
    if participants and not by:
        raise MibenchError("--participants is used only with --by. Name its column of groups.")
    selection = ShownRuns.read(output_dir, recipes, also).narrowed(only, exclude)
    results = selection.results
    groups = read_groups(results, by, participants) if by else {}
    scored_by = _checked_metric(metric, results)
    curves = calibrations(results)
    every_study = _studies(selection, curves)
    # A size of one method's calibration curve has nothing to be compared with.
    on_curves = run_names([result for each in curves for result in each.results])
    studies = [peers for peers in every_study if len(peers) > 1 or not run_names(peers) & on_curves]
    rows = [*results, *selection.cells, *(row for peers in studies for row in peers)]
    named = matching(rows, reference) if reference else []
    if named and all(result.superseded for result in named):
        raise MibenchError(
            f"--reference {reference} is superseded, so nothing is tested against it. Run it "
            "again, or name another method."
        )
    detailed = [result for name in details for result in _current(matching(results, name))]
    detailed = list(dict.fromkeys(detailed)) or _representatives(results)[:n_details]

    report = _Report(folder, selection, reference, named, scored_by)
    with paper_style():
        for name, calibration in numbered(curves).items():
            report.calibration(name, calibration)
        for superseded in (False, True):
            report.comparisons(studies, superseded)
            for block in selection.blocks:
                if _all_superseded(block.results) == superseded:
                    report.sweep(block)
            if groups and not superseded:
                report.groups(every_study, groups, participants)
        report.searches()
        report.audits()
        report.explanations()
        report.details(detailed, chosen=bool(details))
        report.overview()
        if also:
            report.joins([output_dir, *also])
    introduction = _introduction(selection)
    if reference and not report.used_reference:
        warning = (
            f"Nothing was tested against --reference {reference}: it names no single cell of a "
            "grid, and no row that shares its test trials with another. Give such a row's label."
        )
        log.warning("%s", warning)
        introduction += f" {warning}"
    report.bibliography("Appendix")
    report.write_latex("report.tex")
    title = listed(dict.fromkeys(each.name for each in (output_dir, *also)))
    return report.write_page("index.html", title, introduction, ".files.json")


def _checked_metric(key: str, results: list[Result]) -> Metric:
    if key not in TEST_METRICS:
        raise MibenchError(
            f"There is no metric {key}.{did_you_mean(key, TEST_METRICS)} Use one of "
            f"{', '.join(TEST_METRICS)}."
        )
    for result in results:
        if (undefined := result.subjects[key].isna()).any():
            raise MibenchError(
                f"--metric {key} is undefined for subject {undefined.idxmax()} in "
                f"{result.runs[0].name}, whose test trials lack a class. Use another metric, or "
                "leave that run out with --exclude."
            )
    return TEST_METRICS[key]


def _introduction(selection: ShownRuns) -> str:
    runs = counted(len(run_names(selection.results)), "run")
    if selection.n_left_out:
        runs += f", with {selection.n_left_out} more left out by --only or --exclude"
    return (
        f"{runs}. Scores are on test trials unless a column says otherwise, and statistics are "
        "over subjects. Only columns headed “Published” hold other people's figures."
    )


def _all_superseded(results: list[Result]) -> bool:
    return bool(results) and all(result.superseded for result in results)


def _current(results: list[Result]) -> list[Result]:
    """Without the superseded ones, unless there are no others."""
    return [result for result in results if not result.superseded] or results


def _representatives(results: list[Result]) -> list[Result]:
    """One current result for each model and dataset; those with the most to show come first."""

    def merit(result: Result) -> tuple[bool, int, int, float]:
        validation = result.subjects["val_accuracy"].mean() if result.validated else 0.0
        return result.has_all_losses, len(result.folds), result.size or 0, validation

    def interest(result: Result) -> tuple[bool, bool, float]:
        return not result.is_simulated, bool(result.runs[0].models[0].figures), merit(result)[-1]

    current = [result for result in results if not result.superseded]
    groups = grouped(current, lambda result: (result.name("model"), result.title("dataset")))
    return sorted((max(group, key=merit) for group in groups), key=interest, reverse=True)


def _place(result: Result) -> str:
    place = f"{result.label} on {result.title('dataset')}, {result.name('protocol')}"
    return f"{place}, superseded" if result.superseded else place


def _study_title(peers: list[Result], n_subjects: int | None = None) -> str:
    datasets, protocols = (
        dict.fromkeys(result.title(group) for result in peers) for group in ("dataset", "protocol")
    )
    title = f"{', '.join([*datasets, *protocols])} (n={n_subjects or len(peers[0].subjects)})"
    if len(sizes := {result.size for result in peers}) == 1 and None not in sizes:
        title += f", {counted(peers[0].size or 0, 'calibration trial')}"
    if all(result.config.protocol.get("earlier_only") for result in peers):
        title += f", after the earlier {getattr(peers[0].runs[0].protocol, 'unit', 'part')}s"
    return title


class _Report(Document):
    def __init__(
        self,
        folder: Path,
        selection: ShownRuns,
        reference: str | None,
        named: list[Result],
        metric: Metric,
    ) -> None:
        """`named` are the results that are called `reference`, in whichever table."""
        super().__init__(folder)
        self.selection, self.metric = selection, metric
        self.results = sorted(selection.results, key=lambda result: result.superseded)
        self.reference, self.used_reference = reference, False
        self.named_runs = run_names([result for result in named if not result.picked])
        self.palette, self.repeater = Palette(), Repeater()

    def calibration(self, name: str, calibration: CalibrationStudy) -> None:
        self.open("Calibration", calibration.title)
        draw = partial(scores.calibration_curves, calibration, self.metric, self.palette)
        self.figure(name, "curve", draw)
        for table in calibration_tables(name, calibration, self.metric):
            self.table(table)
        methods = [curve.whole for curve in calibration.drawn]
        lines = [line for method in methods for line in self.repeater.commands([method])]
        self._explain(name, methods, [], lines)

    def _open_study(self, chapter: str, title: str, results: list[Result]) -> None:
        if _all_superseded(results):
            chapter, title = "Superseded runs", f"{title}, all runs superseded"
        self.open(chapter, title)

    def comparisons(self, studies: list[list[Result]], superseded: bool) -> None:
        """Of the studies whose runs are all `superseded`, or of the others."""
        compared = [block for block in self.selection.blocks if not block.is_grid]
        swept = [run_names(block.results) for block in compared if len(block.comparisons) == 1]

        def origin(row: Result) -> object:
            """Rows share a command only if they came from one that compared them."""
            holders = (
                each.name for each in compared if run_names([row]) <= run_names(each.results)
            )
            return row if row.picked else next(holders, row)

        for number, peers in enumerate(studies, start=1):
            # A sweep's section says all there is to say of its runs.
            if run_names(peers) in swept or _all_superseded(peers) != superseded:
                continue
            name, title = f"study_{number}", _study_title(peers)
            self._open_study("Methods on the same test trials", title, peers)
            if len(peers) > 1:
                self.table(tables.inputs_table(name, title, peers))
            lines = [
                line
                for rows in grouped(peers, origin)
                for line in self.repeater.commands(rows, as_grid=rows[0].picked)
            ]
            self._explain(name, peers, self._compare(name, title, peers), lines)

    def sweep(self, block: Block) -> None:
        self._open_study("Sweeps", block.title, block.results)
        self.table(tables.sweep_table(block, self.metric))
        for kind, draw in scores.sweep_figures(block, self.metric, self.palette).items():
            self.figure(block.name, kind, draw)
        if block.pick:
            self.table(picks_table(block.name, block.title, block.pick))
        described = [_as_method(block)] if block.is_grid and block.pick else block.results
        references, tests = [], []
        for name, title, peers in block.comparisons:
            named = self._named_among(peers)
            if not block.is_grid or len(named) == 1:
                references += self._compare(name, title, peers)
                continue
            if named:
                self.note(
                    f"--reference {self.reference} matches {len(named)} of these cells, so none "
                    f"is the reference. Name one, such as “{named[0].label}”."
                )
            tests += self._compare_pairs(name, title, peers)
        if spans_sizes(described) and not references and calibrations(described):
            self.note("Its curve, methods and commands are under “Calibration”.")
        elif described:
            lines = self.repeater.commands(described, as_grid=block.is_grid)
            self._explain(block.name, described, references, lines, tests[:1])

    def _compare_pairs(self, name: str, title: str, cells: list[Result]) -> list[Sentence]:
        """Returns what the methods paragraph must say of the tests, if there were any."""
        cells = [cell for cell in cells if not cell.superseded]
        if len(cells) < 2 or len(cells[0].subjects) < 2 or spans_sizes(cells):
            return []
        if len(cells) > MOST_PAIRED:
            self.note(
                f"{len(cells)} cells are too many to test every pair. Name one with --reference, "
                f"such as “{cells[0].label}”, to test the others against it."
            )
            return []
        self.table(tables.pairs_table(name, title, cells, self.metric))
        text = "Each pair of settings was compared by a two-sided Wilcoxon signed-rank test"
        return [Sentence(f"{text} over subjects, with Holm's correction")]

    def groups(
        self, studies: list[list[Result]], by_dataset: dict[str, Groups], file: Path | None
    ) -> None:
        for number, peers in enumerate(studies, start=1):
            if not (results := [result for result in peers if not result.superseded]):
                continue
            groups = next(filter(None, (by_dataset.get(dataset_of(r)) for r in results)), None)
            present = groups.split(results[0].accuracy) if groups else {}
            name, title = f"groups_{number}", _study_title(results, sum(map(len, present.values())))
            self.open("Groups of subjects", title)
            if not groups:
                self._warn(f"{title} has no groups, since its data have no participants.tsv.")
                continue
            for warning in groups.warnings(results[0]):
                log.warning("%s", warning)
            if len(present) < 2:
                self._warn(f"The subjects of {title} are not in two groups of {groups.column}.")
                continue
            for make in (group_table, group_test_table):
                self.table(make(name, title, results, groups, self.metric))
            self.figure(name, "scores", partial(scores.by_group, results, groups, self.metric))
            sizes = listed(f"{group} (n = {len(own)})" for group, own in present.items())
            text = (
                f"For each method, the test {self.metric.name} of the groups {sizes} was compared "
                f"by a {group_test_name(len(present))}, with Holm's correction over the methods"
            )
            sentences = [Sentence(text)]
            if results[0].chance_level(self.metric).notna().all():
                text = (
                    "Each group's scores were tested against its subjects' chance levels (the "
                    "score of always predicting the most common test class) by a one-sided "
                    "Wilcoxon signed-rank test, without correction"
                )
                sentences.append(Sentence(text))
            self.paragraph(name, sentences)
            options = [f"--by={groups.column}"]
            if file:
                options += ["--participants", self.repeater.variable_for(str(file), "PARTICIPANTS")]
            lines = [line for r in results for line in self.repeater.commands([r], r.picked)]
            self._script(name, results, lines, options)

    def joins(self, output_dirs: list[Path]) -> None:
        self.open("Appendix", "Output folders")
        self.note(f"This report reads {listed(map(str, output_dirs))}.")
        runs = [run for result in self.results for run in result.runs]
        for run in runs:
            if isinstance(run, JoinedRun):
                for name, table in run.tables.items():
                    self.data_file(f"runs/{run.name}/{name}.csv", table)
                text = (
                    f"Joined: {len(run.finished)} of {len(run.planned)} folds, from "
                    f"{len(run.parts)} folders. The scores of all their subjects are in the "
                    f"report's runs/{run.name}/subjects.csv."
                )
                log.info("%s", text)
                self.note(text)
        for warning in join_warnings(runs):
            self._warn(warning)

    def _warn(self, text: str) -> None:
        log.warning("%s", text)
        self.note(text, warns=True)

    def _named_among(self, results: list[Result]) -> list[Result]:
        """Those that --reference names. A run's label in one table holds in the others too."""
        return [
            result
            for result in results
            if not result.superseded
            and (
                result.is_called(self.reference)
                or (not result.picked and run_names([result]) & self.named_runs)
            )
        ]

    def _compare(self, name: str, title: str, results: list[Result]) -> list[Result]:
        """Returns the reference, if anything was tested against it."""
        named, metric = self._named_among(results), self.metric
        reference = choose_reference(named or results, self.reference)
        is_tested = sum(not result.superseded for result in results) > 1
        if named and is_tested:
            self.used_reference = True
        self.table(tables.subject_table(name, title, results, reference, metric))
        if is_tested:
            self.table(tables.paired_table(name, title, results, reference, metric))
        if len(results) > 1:
            self.figure(name, "summary", lambda: scores.summary(results, metric, self.palette))
        if len(results) <= MOST_SERIES and len(reference.subjects) > 1:
            self.figure(name, "subjects", lambda: scores.per_subject(results, metric, self.palette))
        if len(results) <= MOST_SERIES and is_tested:
            draw = partial(scores.paired, results, reference, metric, self.palette)
            self.figure(name, "paired", draw)
        return [reference] if is_tested else []

    def _explain(
        self,
        name: str,
        results: list[Result],
        references: list[Result],
        commands: list[str],
        tests: Sequence[Sentence] = (),
    ) -> None:
        """How the section's tables came about: in words, and as commands."""
        left_out = bool(self.selection.n_left_out)
        sentences = methods_paragraph(results, self.metric, references, left_out)
        self.paragraph(name, [*sentences, *tests])
        options = [f"--reference={self.reference}"] if self._named_among(references) else []
        self._script(name, results, commands, options)

    def _script(
        self, name: str, results: list[Result], commands: list[str], options: list[str]
    ) -> None:
        last = ["mibench", "report", *options]
        if self.metric != ACCURACY:
            last.append(f"--metric={self.metric.key}")
        notes = ["These commands need the config files as they were when the runs were made."]
        notes += caveats(results)
        notes += [
            f"No single command gives the cells of {pick.label}, so they will appear as separate "
            "rows."
            for pick in results
            if pick.picked and len(self.repeater.commands([pick])) > 1
        ]
        text = self.repeater.script(commands, last)
        self.code(Code("To repeat these tables", f"methods/{name}.sh", text, notes))

    def searches(self) -> None:
        for result in self.results:
            if result.config.search:
                self.open("Searches", _place(result))
                for table in search_tables(_stem(result.runs[0].name), _place(result), result):
                    self.table(table)

    def audits(self) -> None:
        for result, run, number in _run_folders(self.results):
            if audit := read_audit(run):
                title = _run_place(result, run, number)
                self.open("Audits", title)
                self.note(audit["verdict"], warns=audit["flagged"])
                for table in audit_tables(
                    f"{_stem(run.name)}_audit{number or ''}", title, audit, run
                ):
                    self.table(table)

    def explanations(self) -> None:
        for result in self.results:
            for whole in result.runs:
                for run, number, explanation in _explanations(whole):
                    self.open("Explanations", _run_place(result, run, number))
                    if number:
                        subjects = named_subjects(list(explanation.importance["subject"].unique()))
                        self.note(f"This folder's explanation covers {subjects}.")
                    self.note(explanation.needs_new_data)
                    stem = _stem(run.name) + f"_{number}" * bool(number)
                    for kind, draw in explanation_figures(run, explanation).items():
                        self.figure(stem, kind, draw)

    def details(self, results: list[Result], chosen: bool) -> None:
        shown_data = set()
        for result in results:
            self.open("Runs in detail", _place(result))
            if result is results[0] and not chosen:
                self.note(
                    "This part shows one run for each of a few models: the run with the most "
                    "folds. Ties are decided by the most calibration trials, and then by the best "
                    "validation accuracy, if there is one. Use --details N to show more runs, or "
                    "--run NAME to choose them."
                )
            example, figures = Example(result), dict(RUN_FIGURES)
            if (data := example.run.info["identity"]) not in shown_data:
                figures["band energy"] = signals.band_energy
                shown_data.add(data)
            self.note(f"Folder: runs/{example.run.name}")
            for kind in example.run.models[0].figures:
                if kind not in figures:
                    hint = did_you_mean(kind, figures)
                    self.note(f"The model asks for an unknown figure, {kind}.{hint}", warns=True)
            for kind, draw in figures.items():
                self.figure(_stem(example.run.name), kind, partial(draw, example))

    def overview(self) -> None:
        self.open("Appendix", "All runs")
        ordered = sorted(self.results, key=lambda r: (r.title("dataset"), r.name("protocol")))
        self.table(tables.overview_table(ordered, self.metric))
        # A note may hold for one dataset or protocol only.
        for alike in grouped(ordered, lambda r: (r.title("dataset"), r.name("protocol"))):
            place = f"{alike[0].title('dataset')}, {alike[0].name('protocol')}"
            for note in dict.fromkeys(note for r in alike for run in r.runs for note in run.notes):
                self.note(f"{place}: {note}")


def _studies(selection: ShownRuns, curves: list[CalibrationStudy]) -> list[list[Result]]:
    """The methods that share test trials. A grid enters as its pick by validation.

    Those on calibration curves are compared size by size, wherever a size has several.
    """
    grids = [block for block in selection.blocks if block.is_grid and block.pick]
    compared = [block for block in selection.blocks if not block.is_grid]
    # A cell keeps a row of its own if it was also run apart from its grid.
    absorbed = {
        run.name
        for block in grids
        for cell in block.results
        for run in cell.runs
        if len(run.finished) == len(cell.folds)
    } - run_names([cell for block in compared for cell in block.results])
    methods = [r for r in selection.results if any(run.name not in absorbed for run in r.runs)]
    methods += map(_as_method, grids)
    methods.sort(key=lambda result: result.superseded)
    on_curves = run_names([result for each in curves for result in each.results])

    def size(result: Result) -> int | None:
        return result.size if run_names([result]) & on_curves else None

    studies = grouped(methods, lambda result: (result.tested, size(result)))
    studies.sort(key=lambda peers: (size(peers[0]) is not None, size(peers[0]) or 0))
    return list(map(_told_apart, studies))


def _run_folders(results: list[Result]) -> Iterator[tuple[Result, StoredRun, int]]:
    for result in results:
        for run in result.runs:
            yield from ((result, part, number) for number, part in _parts(run))


def _parts(run: StoredRun) -> list[tuple[int, StoredRun]]:
    """A joined run gives its parts, which are numbered from 1; any other has 0."""
    return list(enumerate(run.parts, start=1)) if isinstance(run, JoinedRun) else [(0, run)]


def _explanations(run: StoredRun) -> list[tuple[StoredRun, int, Explanation]]:
    """One for the whole run, if those of its parts can be joined."""
    found = [(part, n, own) for n, part in _parts(run) if (own := Explanation.read(part.folder))]
    joined = Explanation.joined([own for *_, own in found]) if len(found) > 1 else None
    return [(run, 0, joined)] if joined else found


def _run_place(result: Result, run: StoredRun, number: int) -> str:
    seed = f", seed {run.config.seed}" * (len(result.runs) > 1)
    return _place(result) + seed + f", in {run.folder.parents[1]}" * bool(number)


def _as_method(grid: Block) -> Result:
    assert grid.pick
    label = f"{grid.pick.title('model')} ({' '.join(grid.short_keys)} by validation)"
    return replace(grid.pick, label=label)


def _stem(run_name: str) -> str:
    """A run's name for files. Its digest stays, however long the rest."""
    label, _, key = run_name.rpartition("_")
    return f"{file_name(label)}_{file_name(key)}"


def _told_apart(results: list[Result]) -> list[Result]:
    """With distinct labels, which name the protocol and dataset where these are not the usual."""
    labels = [result.label for result in results]
    for group in ("protocol", "dataset"):
        titles = [result.title(group) for result in results]
        usual = {title for title in titles if titles.count(title) > len(titles) / 2}
        pairs = zip(labels, titles, strict=True)
        labels = [label if title in usual else f"{label} [{title}]" for label, title in pairs]
    return [
        replace(result, label=f"{label} #{number}" if labels.count(label) > 1 else label)
        for number, (result, label) in enumerate(zip(results, labels, strict=True), start=1)
    ]
