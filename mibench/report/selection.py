"""Which of an output_dir's results and sweeps a report shows."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from mibench.errors import MibenchError, did_you_mean
from mibench.report.differences import shared_departures
from mibench.report.forms import file_name
from mibench.report.results import Result, gather, grouped, in_all
from mibench.report.sweeps import Block, read_sweep
from mibench.runs.store import stored_runs


@dataclass(frozen=True)
class Selection:
    results: list[Result]
    blocks: list[Block]
    n_left_out: int = 0  # runs

    @classmethod
    def read(cls, output_dir: Path) -> "Selection":
        if not (runs := stored_runs(output_dir)):
            raise MibenchError(
                f"{output_dir} holds no finished fold. Run a study first, or name its output_dir."
            )
        blocks = [
            replace(block, name=f"{block.name}_{file_name(file.parent.name[-6:])}")
            for file in sorted((output_dir / "sweeps").glob("*/sweep.json"))
            for block in read_sweep(file.parent, runs)
        ]
        sweep_names = {name for each in blocks if len(each.results) > 1 for name in each.aliases}
        return cls(gather(runs, sweep_names), _with_distinct_titles(blocks))

    @property
    def cells(self) -> list[Result]:
        return [result for block in self.blocks for result in block.results]

    def narrowed(self, only: Sequence[str], exclude: Sequence[str]) -> "Selection":
        """The results that any name in `only` matches, less those that one in `exclude` does."""
        everything = run_names(self.results + self.cells)
        kept = (self._runs_called(only) if only else everything) - self._runs_called(exclude)
        if not kept:
            raise MibenchError("--only and --exclude leave no run. Take one of them out.")

        def rest_of(result: Result | None) -> Result | None:
            runs = [run for run in result.runs if run.name in kept] if result else []
            if result and runs and len(runs) < len(result.runs):
                return Result.of(result.label, runs, result.folds)
            return result if runs else None

        blocks = []
        for block in self.blocks:
            rests = [(entry, rest_of(entry.result)) for entry in block.entries]
            entries = [replace(e, result=rest) for e, rest in rests if rest or not e.result]
            narrower = block.cut_to(entries)
            if narrower.results or not (only or block.results):
                blocks.append(narrower)
        results = list(filter(None, map(rest_of, self.results)))
        return Selection(results, blocks, len(everything - kept))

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

    titles = {}
    for namesakes in grouped(blocks, lambda block: block.title):
        if len(namesakes) == 1:
            continue
        settings = list(map(fixed, namesakes))
        shared = in_all(settings)
        odd = [" ".join(each for each in own if each not in shared) for own in settings]
        for block, text in zip(namesakes, odd, strict=True):
            if odd.count(text) > 1:
                text = f"{text} sweep {block.name[-6:]}".strip()
            titles[block.name] = f"{block.title}, {text}" if text else block.title
    return [replace(block, title=titles.get(block.name, block.title)) for block in blocks]
