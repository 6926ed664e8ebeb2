"""The stored sweeps, cut into blocks of one table each, and the runs that a report shows."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from statistics import mode
from typing import Any

from mibench.errors import MibenchError, did_you_mean
from mibench.report._joined import read_runs
from mibench.report.calibration import CalibrationStudy, calibrations
from mibench.report.differences import shared_departures
from mibench.report.forms import file_name
from mibench.report.papers import LOSS_RULES, TITLES
from mibench.report.recipes import RecipeSource, stored_recipe
from mibench.report.results import (
    LostSeeds,
    Result,
    distinct,
    gather,
    grouped,
    in_all,
    kind_of,
    pick_on_validation,
    short_key,
    spans_sizes,
    splits_of,
)
from mibench.report.wording import counted, distinct_weights_names, listed
from mibench.runs.store import SWEEP_FORMAT, FoldKey, StoredRun
from mibench.storage import digest, read_json

Varied = dict[str, str]
# These choose what is computed, or repeat it; they make no other method.
NOT_SETTINGS = ("seed", "folds", "test_subjects", "n_jobs")
# A sweep over any of these compares methods, and over others alone it tunes one.
COMPARED = {"model", "loss", "recipe", "protocol", "dataset", "name"}
MOST_LISTED = 5  # values in a title; more are counted
N_CHANNELS = "C"  # the papers' name for a size that equals the number of channels


@dataclass(frozen=True)
class SweepRow:
    """One setting of a sweep, over its seeds. It has no result if they all failed."""

    varied: Varied
    result: Result | None
    error: str = ""

    @property
    def label(self) -> str:
        return self.result.label if self.result else describe(self.varied) or "every cell"

    def number(self, key: str) -> float:
        """Its value of a varied setting, or the size that a word stands for; NaN if neither."""
        for value in (self.varied.get(key), self.result and self.result.settings.get(key)):
            with suppress(ValueError):
                return float(str(value))
        return math.nan


@dataclass(frozen=True)
class Block:
    name: str
    title: str
    entries: list[SweepRow]
    aliases: tuple[str, ...] = ()  # what a user may call its sweep
    # The text before and after the part of the title that says what varies, if it has that part.
    frame: tuple[str, str] | None = None

    @property
    def keys(self) -> list[str]:
        return list(dict.fromkeys(key for entry in self.entries for key in entry.varied))

    @property
    def short_keys(self) -> list[str]:
        return [short_key(key) for key in self.keys]

    @cached_property
    def results(self) -> list[Result]:
        """The distinct results; two cells may differ in an unused setting alone."""
        return distinct(results_of(self.entries), lambda result: kind_of(result.runs[0]))

    @property
    def comparisons(self) -> list[tuple[str, str, list[Result]]]:
        """The name, title and members of each group of results that share their test trials."""
        groups = grouped(self.results, lambda result: result.tested)
        if len(groups) == 1:
            return [(self.name, self.title, peers) for peers in groups if len(peers) > 1]
        return [
            (f"{self.name}_{number}", f"{self.title} ({peers[0].name('protocol')})", peers)
            for number, peers in enumerate(groups, start=1)
            if len(peers) > 1
        ]

    def cut_to(self, entries: list[SweepRow]) -> "Block":
        """With only some of its entries, which its title then says."""
        block = replace(self, entries=entries)
        if not (n_cut := len(self.entries) - len(entries)):
            return block
        if self.frame:
            before, after = self.frame
            block = replace(block, title=before + _what_varies(entries) + after)
        return block._ending_in(f" ({n_cut} of {len(self.entries)} rows left out)")

    def _ending_in(self, text: str) -> "Block":
        frame = self.frame and (self.frame[0], self.frame[1] + text)
        return replace(self, title=self.title + text, frame=frame)

    @property
    def is_grid(self) -> bool:
        """Whether it tunes one method, as opposed to comparing several."""
        return not COMPARED & set(self.keys)

    @property
    def curve_key(self) -> str | None:
        """The varied setting that is a number, if only one is. Calibration has its own curves."""
        rows = [entry for entry in self.entries if entry.result]
        keys = [key for key in self.keys if all(math.isfinite(row.number(key)) for row in rows)]
        if len(keys) != 1 or len({row.number(keys[0]) for row in rows}) < 2:
            return None
        return None if spans_sizes(self.results) else keys[0]

    @cached_property
    def pick(self) -> Result | None:
        """The honest counterpart of the best cell, if the cells share their splits."""
        return pick_among(self.results)


def results_of(entries: list[SweepRow]) -> list[Result]:
    return [entry.result for entry in entries if entry.result]


def pick_among(results: Sequence[Result]) -> Result | None:
    """The pick by validation, if several distinct results share their splits and validate."""
    if not all(result.validated for result in results):
        return None
    cells = distinct(results, lambda result: result.runs[0].name)
    if len(cells) < 2 or len({(cell.splits, *cell.folds) for cell in cells}) > 1:
        return None
    return pick_on_validation("Picked on validation", cells)


def sweep_calibrations(blocks: Sequence[Block]) -> list[CalibrationStudy]:
    """A sweep's curves, which run across its blocks where each size has one."""
    return calibrations(result for block in blocks for result in block.results)


def read_sweep(folder: Path, known: Sequence[StoredRun] = ()) -> list[Block]:
    """The blocks of `<output_dir>/sweeps/<name>`. `known` holds runs that are already read."""
    sweep = read_json(folder / "sweep.json", SWEEP_FORMAT)
    cells = sweep["cells"]
    runs = _scored_runs(cells, folder.parents[1] / "runs", known)
    for cell in cells:
        cell["varied"] = {k: v for k, v in cell["varied"].items() if k not in NOT_SETTINGS}
    _shorten_weights([cell["varied"] for cell in cells])
    _name_sizes(cells, runs)
    parts = _split(cells)
    before, heading = _opening(sweep), TITLES.get(sweep["title"])
    blocks: list[Block] = []
    for number, part in enumerate(parts, start=1):
        entries = _entries(part, runs)
        results = results_of(entries)
        shared = [{r.title(group) for r in results} for group in ("dataset", "protocol")]
        place = [names.pop() for names in shared if len(names) == 1]
        fixed = {k: v for k, v in part[0]["varied"].items() if k not in entries[0].varied}
        place += [f"{k}={v}" for k, v in fixed.items() if v not in place and len(parts) > 1]
        after = f": {', '.join(place)}" if place else ""
        title = before + (heading or _what_varies(entries)) + after
        name = file_name(sweep["title"])
        if len(parts) > 1:
            name += f"_{file_name(' '.join(fixed.values()))}"
        if any(block.name == name for block in blocks):
            name += f"_part{number}"
        aliases = tuple(filter(None, [sweep.get("name"), sweep["title"], folder.name]))
        blocks.append(Block(name, title, entries, aliases, None if heading else (before, after)))
    return blocks


def _scored_runs(
    cells: list[dict[str, Any]], runs_folder: Path, known: Sequence[StoredRun]
) -> dict[str, StoredRun]:
    """By name, the runs with a finished fold, of the cells that did not fail."""
    already_read = {run.name: run for run in known}
    runs = {}
    for name in {cell["run"] for cell in cells if cell["run"] and not cell["error"]}:
        if name in already_read or (runs_folder / name / "run.json").exists():
            run = already_read.get(name) or StoredRun(runs_folder / name)
            if run.finished:
                runs[name] = run
    return runs


def _shorten_weights(cells: list[Varied]) -> None:
    given = [cell for cell in cells if "model.weights" in cell]
    paths = [cell["model.weights"].strip("'\"") for cell in given]
    names = distinct_weights_names(paths)
    for cell, path in zip(given, paths, strict=True):
        cell["model.weights"] = names[path]


def _name_sizes(cells: list[dict[str, Any]], runs: dict[str, StoredRun]) -> None:
    """Among numbers, a size that is given as `channels` would read as their unit."""
    spelt = [(cell, k) for cell in cells for k, v in cell["varied"].items() if v == "channels"]
    sizes = {
        key
        for cell, key in spelt
        if cell["run"] in runs and isinstance(runs[cell["run"]].method.settings.get(key), int)
    }
    for cell, key in spelt:
        if key in sizes:
            cell["varied"][key] = N_CHANNELS


def _opening(sweep: dict[str, Any]) -> str:
    """How a title begins: with any name that the user gave the sweep."""
    name = sweep.get("name")
    if not name and sweep["title"] not in ("sweep", *TITLES):
        name = sweep["title"]
    return f"{name}. " if name else ""


def _what_varies(entries: list[SweepRow]) -> str:
    """Such as `MIN2Net by β1 (0.1, 1)`."""
    results = results_of(entries)
    methods = list(dict.fromkeys(result.title("model") for result in results)) or ["Sweep"]
    heading = listed(methods) if len(methods) <= MOST_LISTED else counted(len(methods), "model")
    settings = []
    for key in dict.fromkeys(key for entry in entries for key in entry.varied):
        values = list(dict.fromkeys(entry.varied[key] for entry in entries if key in entry.varied))
        shown = ", ".join(values)
        if len(values) > MOST_LISTED or len(shown) > 40:
            shown = counted(len(values), "value")
        if key != "model":
            settings.append(f"{short_key(key)} ({shown})")
    if settings:
        return f"{heading} by {listed(settings)}"
    if len(results) == 1 and len(results[0].runs) > 1:
        return f"{heading} over {len(results[0].runs)} seeds"
    return heading


def _split(cells: list[dict[str, Any]]) -> list[list[dict[str, Any]]]:
    """A part for each dataset, and for each protocol where all hold the same settings."""

    def settings(cell: dict[str, Any], groups: tuple[str, ...], within: bool = True) -> str:
        items = cell["varied"].items()
        return digest({k: v for k, v in items if (k.partition(".")[0] in groups) == within})

    def by(part: list[dict[str, Any]], *groups: str, crossed: bool) -> list[list[dict[str, Any]]]:
        pieces = grouped(part, lambda cell: settings(cell, groups))
        rests = {frozenset(settings(cell, groups, False) for cell in piece) for piece in pieces}
        worthwhile = max(map(len, rests)) > 1 and (len(rests) == 1 or not crossed)
        return pieces if worthwhile else [part]

    datasets = by(cells, "dataset", "subjects", crossed=False)
    return [piece for part in datasets for piece in by(part, "protocol", crossed=True)]


def _entries(cells: list[dict[str, Any]], runs: dict[str, StoredRun]) -> list[SweepRow]:
    # A run may have gained folds from another command. Cells are compared on those they all have.
    common: dict[str, set[FoldKey] | None] = {}
    for peers in grouped((runs[cell["run"]] for cell in cells if cell["run"] in runs), splits_of):
        shared = set.intersection(*(set(run.finished) for run in peers))
        common |= {run.name: shared or None for run in peers}
    keys = dict.fromkeys(key for cell in cells for key in cell["varied"])
    varying = [key for key in keys if len({cell["varied"].get(key) for cell in cells}) > 1]
    # The protocol that most cells have would only lengthen their labels.
    usual = "protocol", mode(cell["varied"].get("protocol") for cell in cells)
    entries, swept = [], frozenset(varying)
    for seeds in grouped(cells, lambda cell: digest(cell["varied"])):
        varied = {key: seeds[0]["varied"][key] for key in varying if key in seeds[0]["varied"]}
        done = list(
            {cell["run"]: runs[cell["run"]] for cell in seeds if cell["run"] in runs}.values()
        )
        lost = [
            cell["error"] or "It has no finished fold." for cell in seeds if cell["run"] not in runs
        ]
        result = None
        if done:
            result = Result.of("", done, common[done[0].name])
            unusual = {key: value for key, value in varied.items() if (key, value) != usual}
            label = describe(unusual, result) or varied.get("protocol") or result.title("model")
            if lost:
                result.marks.append(LostSeeds.of(len(lost), len(seeds)))
            given_name = result.config.name if "name" in varied else None
            result = replace(result, label=label, given_name=given_name, swept=swept)
        entries.append(SweepRow(varied, result, lost[0] if lost else ""))
    return entries


def describe(varied: Varied, result: Result | None = None) -> str:
    """Such as `MIN2Net β1=0`. The `result`, if there is one, knows its method's name best."""
    if "name" in varied:
        varied = {key: value for key, value in varied.items() if key != "model"}
    words = []
    for key, value in sorted(varied.items(), key=lambda item: item[0] not in ("name", "model")):
        if key == "model":
            words.append(result.title("model") if result else value)
        elif key == "loss":
            words.append(LOSS_RULES.get(value, value))
        elif key in ("name", "dataset", "protocol"):
            words.append(value)
        else:
            words.append(f"{short_key(key)}={value}")
    return " ".join(words)


@dataclass(frozen=True)
class ShownRuns:
    results: list[Result]
    blocks: list[Block]
    n_left_out: int = 0  # runs

    @classmethod
    def read(
        cls, output_dir: Path, recipes: RecipeSource | None = None, also: Sequence[Path] = ()
    ) -> "ShownRuns":
        """`recipes` stands in for the runs that were stored without their recipe.

        `also` are further output folders.
        """
        runs = read_runs([output_dir, *also])
        for run in runs:
            stored_recipe(run, recipes)
        blocks = [
            replace(block, name=f"{block.name}_{file_name(folder.name[-6:])}")
            for folder in _sweep_folders([output_dir, *also])
            for block in read_sweep(folder, runs)
        ]
        sweep_names = {name for each in blocks if len(each.results) > 1 for name in each.aliases}
        swept: dict[str, list[str]] = {}
        for block in blocks:
            for name in run_names(block.results):
                swept.setdefault(name, []).extend(block.keys)
        results = [
            replace(each, swept=frozenset(k for run in each.runs for k in swept.get(run.name, [])))
            for each in gather(runs, sweep_names)
        ]
        return cls(results, _with_distinct_titles(blocks))

    @property
    def cells(self) -> list[Result]:
        return [result for block in self.blocks for result in block.results]

    def narrowed(self, only: Sequence[str], exclude: Sequence[str]) -> "ShownRuns":
        """The results that any name in `only` matches, less those that one in `exclude` does."""
        everything = run_names(self.results + self.cells)
        kept = (self._runs_called(only) if only else everything) - self._runs_called(exclude)
        if not kept:
            raise MibenchError("--only and --exclude leave no run. Take one of them out.")

        def rest_of(result: Result | None) -> Result | None:
            runs = [run for run in result.runs if run.name in kept] if result else []
            if result and runs and len(runs) < len(result.runs):
                rest = Result.of(result.label, runs, result.folds)
                return replace(rest, given_name=result.given_name, swept=result.swept)
            return result if runs else None

        blocks = []
        for block in self.blocks:
            rests = [(entry, rest_of(entry.result)) for entry in block.entries]
            entries = [replace(e, result=rest) for e, rest in rests if rest or not e.result]
            narrower = block.cut_to(entries)
            if narrower.results or not (only or block.results):
                blocks.append(narrower)
        results = list(filter(None, map(rest_of, self.results)))
        return ShownRuns(results, blocks, len(everything - kept))

    def _runs_called(self, names: Sequence[str]) -> set[str]:
        runs: dict[str, set[str]] = {}
        for result in self.results + self.cells:
            places = [result.name("dataset"), result.title("dataset"), result.name("protocol")]
            for name in result.aliases + places:
                runs.setdefault(name, set()).update(run_names([result]))
        for block in self.blocks:
            for name in block.aliases:
                runs.setdefault(name, set()).update(run_names(block.results))
        # A folder's name means that seed alone.
        runs |= {name: {name} for name in run_names(self.results + self.cells)}
        found: set[str] = set()
        for name in (part for each in names for part in _split_unless_known(each, runs)):
            if not (matches := [own for key, own in runs.items() if key.lower() == name.lower()]):
                raise MibenchError(
                    f"No run is called {name}.{did_you_mean(name, runs)} Give a model, dataset or "
                    "protocol, a method's label in the report, or the name of a run or sweep."
                )
            found.update(*matches)
        return found


def _sweep_folders(output_dirs: Sequence[Path]) -> list[Path]:
    """In the order in which they were started. Of one sweep's copies, that with fewest failures."""
    files = [file for each in output_dirs for file in sorted(each.glob("sweeps/*/sweep.json"))]
    sweeps = {file.parent: read_json(file, SWEEP_FORMAT) for file in files}
    folders = [
        min(copies, key=lambda copy: sum(bool(cell["error"]) for cell in sweeps[copy]["cells"]))
        for copies in grouped(sweeps, lambda folder: folder.name)
    ]
    return sorted(folders, key=lambda folder: sweeps[folder].get("started", ""))


def matching(results: list[Result], name: str) -> list[Result]:
    if not (found := [result for result in results if result.is_called(name)]):
        hint = did_you_mean(name, {each for result in results for each in result.aliases})
        raise MibenchError(
            f"No run is called {name}.{hint} Give a model, a method's label in the report, or "
            "the name of a run's folder."
        )
    return found


def _split_unless_known(name: str, known: dict[str, set[str]]) -> list[str]:
    """`a,b` is two names, unless a label holds that comma."""
    return [name] if name.lower() in map(str.lower, known) else name.split(",")


def run_names(results: Sequence[Result]) -> set[str]:
    return {run.name for result in results for run in result.runs}


def _with_distinct_titles(blocks: list[Block]) -> list[Block]:
    """Sweeps that vary the same settings are told apart by those that they fix."""

    def fixed(block: Block) -> list[str]:
        return in_all([shared_departures(result) for result in block.results])

    endings = {}
    for namesakes in grouped(blocks, lambda block: block.title):
        if len(namesakes) == 1:
            continue
        settings = list(map(fixed, namesakes))
        shared = in_all(settings)
        odd = [" ".join(each for each in own if each not in shared) for own in settings]
        for block, text in zip(namesakes, odd, strict=True):
            if odd.count(text) > 1:
                text = f"{text} sweep {block.name[-6:]}".strip()
            endings[block.name] = f", {text}" if text else ""
    return [block._ending_in(endings.get(block.name, "")) for block in blocks]
