"""The commands that train a table's runs again, written from their stored settings."""

import math
import re
import shlex
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass

from mibench._identity.used import Settings
from mibench.report.differences import departed, removals
from mibench.report.recipes import (
    MAIN_GROUPS,
    data_settings,
    dataset_settings,
    stored_recipe,
    written_settings,
)
from mibench.report.results import Result, grouped
from mibench.report.sweeps import COMPARED, NOT_SETTINGS
from mibench.report.wording import as_override, override_value
from mibench.runs.store import FoldKey, StoredRun

# They change no trial, but without them a command would not find the files, or download them.
_FINDING_THE_FILES = (
    *("path", "data_dir", "folders", "patterns", "optional_patterns", "patterns_by_argument"),
    *("url", "labels_url", "nemar_id", "mirror", "verify_tls", "keep_files", "max_gb"),
)
# The settings that hold paths, at any depth, and what a script calls them.
_VARIABLES = {
    "path": "DATASET_PATH",
    "data_dir": "DATA_DIR",
    "folders": "DATASET_FOLDER",
    "weights": "WEIGHTS",
}
_HEADER = "# The paths of the original runs. Edit them here, or set these variables beforehand."


@dataclass(frozen=True)
class _Command:
    values: dict[str, str]  # all that an override could set, as it would be written
    needed: list[str]  # the keys of those that must be
    fixed: tuple[str, ...]  # arguments that cannot be swept over
    sweep_name: str | None  # a `name=` that is not the run's own


class Repeater:
    """Writes the commands of runs."""

    def __init__(self) -> None:
        self._paths: dict[str, str] = {}  # those of the runs so far, each with its variable's name

    def commands(self, results: Sequence[Result], as_grid: bool = True) -> list[str]:
        """Lines for a POSIX shell. Runs that make up a whole sweep share one.

        A report shows a grid as one row, so rows that are to stay apart need `as_grid=False`.
        """
        runs = {run.name: (run, result) for result in results for run in result.runs}
        groups = grouped(
            (self._command(*each) for each in runs.values()), lambda command: command.fixed
        )
        lines = [
            line for commands in groups for line in _lines(commands, as_grid and len(groups) == 1)
        ]
        return list(dict.fromkeys(lines))

    def variable_for(self, path: str, name: str) -> str:
        """Returns `path`, which scripts will now take from the variable `name`."""
        self._paths[path] = name
        return path

    def script(self, commands: Sequence[str], report: Sequence[str]) -> str:
        """A shell script of lines from `commands`, and then the `report` command's words.

        Each path is a variable, so that the script also runs on another machine.
        """
        lines = [*map(shlex.split, commands), list(report)]
        if folders := [words[-1] for words in lines if words[-2:-1] == ["--config-dir"]]:
            lines[-1] += ["--config-dir", folders[0]]  # the figures load the user's models
        variables: dict[str, str] = {}
        body = [" ".join(self._written(word, variables) for word in words) for words in lines]
        header = [
            f'[ -n "${name}" ] || {name}={shlex.quote(path)}' for path, name in variables.items()
        ]
        return "".join(f"{line}\n" for line in ([_HEADER, *header] if header else []) + body)

    def _written(self, word: str, variables: dict[str, str]) -> str:
        """`word` for the shell, with a variable for each path. New ones join `variables`."""

        def variable(path: str) -> str:
            if path not in variables:
                name = self._paths[path]
                number = 1 + sum(self._paths[other] == name for other in variables)
                variables[path] = f"{name}_{number}" if number > 1 else name
            return f"${variables[path]}"

        if word in self._paths:
            return f'"{variable(word)}"'
        # Hydra's quotes hold any path but one with these signs, which stays as it is written.
        paths = {override_value("", p): p for p in self._paths if not re.search(r'"|\$\{|\\$', p)}
        if not paths or word.startswith("name="):
            return shlex.quote(word)
        pieces = re.split(rf"(?<=[=,:\[])({'|'.join(map(re.escape, paths))})(?=$|[,\]}}])", word)
        if len(pieces) == 1:
            return shlex.quote(word)
        pieces[::2] = [re.sub(r'[\\"$`]', r"\\\g<0>", text) for text in pieces[::2]]
        pieces[1::2] = [f'\\"{variable(paths[text])}\\"' for text in pieces[1::2]]
        return f'"{"".join(pieces)}"'

    def _command(self, run: StoredRun, result: Result) -> _Command:
        config, recipe = run.config, stored_recipe(run)
        dataset = dataset_settings(config)
        used = {*data_settings(config), *(f"dataset.{name}" for name in _FINDING_THE_FILES)}
        usual = recipe.dataset if recipe else {}
        data = [k for k in dataset if k in used and dataset[k] != usual.get(k, ...)]
        others = {"subjects": config.subjects, "data_dir": config.data_dir and str(config.data_dir)}
        others |= _part(run, result.folds)

        needed = [*MAIN_GROUPS, *departed(run), *data]
        needed += [key for key, value in others.items() if value is not None]
        if config.seed:
            needed.append("seed")
        fixed = removals(run)
        sweep_name = config.name
        if result.given_name:
            fixed.append(as_override("name", result.given_name))
            sweep_name = None
        if recipe:
            needed += recipe.followers
            if "experiment" in recipe.choices:
                fixed.append("sweep=[]")
        if recipe and recipe.config_dir:
            fixed += ["--config-dir", recipe.config_dir]
            self._paths[recipe.config_dir] = "CONFIG_DIR"
        values = written_settings(config) | dataset | others | config.names | {"seed": config.seed}
        self._paths = dict(_paths_in(values)) | self._paths
        written = {key: override_value(key, value) for key, value in values.items()}
        return _Command(written, needed, tuple(fixed), sweep_name)


def _paths_in(value: object, key: str = "") -> Iterator[tuple[str, str]]:
    """Each path among these settings, with the name of its variable."""
    if isinstance(value, dict):
        for name, each in value.items():
            yield from _paths_in(each, str(name).rpartition(".")[2])
    elif isinstance(value, list):
        for each in value:
            yield from _paths_in(each, key)
    elif key in _VARIABLES and isinstance(value, str) and re.search(r"[/\\]", value):
        yield value, _VARIABLES[key]


def _part(run: StoredRun, folds: Collection[FoldKey]) -> Settings:
    """The overrides that ask for `folds`, or for the least that covers them."""
    subjects = [name for name in run.info["folds"] if any(name == each for each, _ in folds)]
    numbers = sorted({int(number) for _, number in folds})
    return {
        "test_subjects": subjects if len(subjects) < len(run.info["folds"]) else None,
        "folds": numbers if len(numbers) < max(run.info["folds"].values()) else None,
    }


def _lines(commands: list[_Command], as_grid: bool) -> list[str]:
    keys = list(dict.fromkeys(key for command in commands for key in command.needed))
    levels = {
        key: list(dict.fromkeys(command.values.get(key) for command in commands)) for key in keys
    }
    cells = {tuple(command.values.get(key) for key in keys) for command in commands}
    is_whole = len(cells) == math.prod(map(len, levels.values()))
    is_whole = is_whole and not any(None in values for values in levels.values())
    varied = [key for key in keys if len(levels[key]) > 1]
    settings = [key for key in varied if key not in NOT_SETTINGS]
    is_grid = bool(settings) and COMPARED.isdisjoint(settings)
    if is_whole and (as_grid or not is_grid):
        overrides = [f"{key}={','.join(map(str, values))}" for key, values in levels.items()]
        program = ["mibench", "-m"] if len(cells) > 1 else ["mibench"]
        # On a row that was cut out of a sweep, the sweep's name would replace the method's.
        name, *others = {command.sweep_name for command in commands}
        if name and not others and len(cells) > 1 and (settings or as_grid):
            overrides.append(as_override("name", name))
        return [shlex.join([*program, *overrides, *commands[0].fixed])]
    first = (settings or varied)[0]
    parts = grouped(commands, lambda command: command.values.get(first))
    # A part of a grid would get a pick of its own, which the table never had.
    return [line for part in parts for line in _lines(part, as_grid=False)]


def caveats(results: Sequence[Result]) -> list[str]:
    """Why the commands may not give the same scores."""
    runs = [run for result in results for run in result.runs]
    notes = []
    if not all(stored_recipe(run) for run in runs):
        notes.append(
            "Some config files could not be found, so these commands may lack a setting. Give "
            "`mibench report` their folder with --config-dir."
        )
    if any(run.method.code for run in runs):
        notes.append(
            "Some runs used code that you wrote or edited. The commands need the same version of "
            "that code."
        )
    if any(run.superseded for run in runs):
        notes.append("A superseded run's command uses the current data and code.")
    return notes
