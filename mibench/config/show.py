"""What `--cfg`, `--origins`, `--info` and tab completion print."""

import io
import logging
import os
import sys
from argparse import ArgumentError, ArgumentParser
from collections.abc import Iterable, Sequence
from contextlib import redirect_stdout, suppress
from pathlib import Path
from typing import Any

import yaml
from hydra._internal.hydra import Hydra
from hydra.plugins.completion_plugin import CompletionPlugin
from omegaconf import OmegaConf

from mibench.config.loader import Loader, open_loader
from mibench.config.overrides import parse
from mibench.config.schema import GROUPS, holds, is_within, leaves, schema_defaults, setting_names
from mibench.config.sweeping import (
    ComposedCell,
    compose_cells,
    list_cells,
    names_sweeper,
    picks_as_it_goes,
    resolving,
)
from mibench.errors import MibenchError, did_you_mean
from mibench.secrets import redact


def show_configs(
    overrides: Sequence[str],
    multirun: bool,
    config_dir: Path | None,
    resolve: bool,
    part: str = "job",
    package: str | None = None,
    origins: bool = False,
) -> str:
    """Each cell's config as YAML. `part` is job, hydra or all; `package` is one key of it.

    With `origins` there is a line for each value, resolved, that names the file that gave it.
    """
    if package == "_global_":
        package = None
    with open_loader(overrides, config_dir) as loader:
        documents = []
        for cell in resolving(_cells(loader, multirun)):
            if origins:
                documents.append(_with_origins(loader, cell, part, package))
            else:
                documents.append(_as_yaml(_select(cell, part, package, resolve), package))
        return redact("---\n".join(documents))


def show_info(overrides: Sequence[str], multirun: bool, config_dir: Path | None, topic: str) -> str:
    """Hydra's account of the first cell: its search path, defaults list, plugins or config."""
    with open_loader(overrides, config_dir) as loader:
        cells = _cells(loader, multirun)
        # Hydra prints this through the root logger, and leaves its handler there.
        root = logging.getLogger()
        handlers, level, root.handlers = root.handlers, root.level, []
        try:
            with redirect_stdout(io.StringIO()) as printed:
                if len(cells) > 1:
                    print(f"The first of {len(cells)} cells:")
                lines = loader.lines(cells[0].overrides)
                Hydra("mibench", loader).show_info(topic, loader.config_name, lines)
        finally:
            root.handlers = handlers
            root.setLevel(level)
        return redact(printed.getvalue())


def _cells(loader: Loader, multirun: bool) -> list[ComposedCell]:
    """The command's cells; or, if their sweeper picks them later, what they have in common."""
    fixed = [override for override in loader.task_overrides if not override.is_sweep_override()]
    multirun = multirun or names_sweeper(loader)
    if picks_as_it_goes(loader, multirun):
        return compose_cells(loader, fixed)
    return list_cells(loader, multirun)


def _select(cell: ComposedCell, part: str, package: str | None, resolve: bool) -> Any:
    names = []
    if part != "job":
        names.append("hydra")
    if part != "hydra":
        names += setting_names(cell.composed)
    # Only what is shown is resolved, but against the whole config.
    shown = {}
    for name in names:
        if package is None or package.split(".")[0] == name:
            shown[name] = _value(cell, name, resolve)
    if package is None:
        return shown
    for name in package.split("."):
        if not isinstance(shown, dict) or name not in shown:
            raise MibenchError(
                f"--cfg {part} has no key {package}.{did_you_mean(package, names)} Leave out -p "
                "to see the keys."
            )
        shown = shown[name]
    return shown


def _value(cell: ComposedCell, name: str, resolve: bool) -> Any:
    one_key = OmegaConf.masked_copy(cell.composed, name)
    one_key._set_parent(cell.composed)
    values = OmegaConf.to_container(one_key, resolve=resolve, enum_to_str=True)
    assert isinstance(values, dict)
    return values[name]


def _as_yaml(shown: Any, package: str | None) -> str:
    if not isinstance(shown, dict | list):
        return f"{_on_one_line(shown)}\n"
    header = f"# @package {package}\n" if package else ""
    return header + OmegaConf.to_yaml(OmegaConf.create(shown))


def _on_one_line(value: Any) -> str:
    in_a_list = yaml.safe_dump([value], default_flow_style=True, allow_unicode=True, width=2**31)
    return in_a_list.strip()[1:-1]


def _with_origins(loader: Loader, cell: ComposedCell, part: str, package: str | None) -> str:
    def flat(resolve: bool) -> dict[str, Any]:
        shown = _select(cell, part, package, resolve)
        return leaves({package: shown} if package else shown)

    layers = list(loader.layers(cell.overrides))
    for override in (*loader.hydra_overrides, *cell.overrides):
        if not loader.is_group(override) and not override.is_delete():
            from_preset = override in cell.overrides and override not in cell.given
            origin = "the preset's sweep" if from_preset else "command line"
            layers.append((origin, leaves({override.key_or_group: override.value()})))
    deleted = loader.deleted_keys(cell.overrides)
    layers += _fill_deleted(cell, deleted)

    choices, written = cell.composed.hydra.runtime.choices, flat(resolve=False)
    lines = ["# " + " ".join(f"{name}={choices[name]}" for name in GROUPS if choices.get(name))]
    for key, value in flat(resolve=True).items():
        origin = _origin(key, layers)
        if "${" in str(written.get(key)):
            origin += f": {written[key]}"
        lines.append(f"{f'{key}: {_on_one_line(value)}':44}  # {origin}")
    for key in deleted:
        is_shown = part != "hydra" and (package is None or key.startswith(f"{package}."))
        if is_shown and not holds(cell.composed, key):
            lines.append(f"# {key} is deleted, so the default in the code is used")
    return "\n".join(lines) + "\n"


def _fill_deleted(cell: ComposedCell, deleted: list[str]) -> list[tuple[str, dict[str, Any]]]:
    """Give the cell the defaults that its `deleted` keys take. Returns a layer for each key."""
    layers = []
    for key in deleted:
        defaults = {
            name: value
            for name, value in leaves(schema_defaults()).items()
            if is_within(name, key) and not holds(cell.composed, name)
        }
        for name, value in defaults.items():
            OmegaConf.update(cell.composed, name, value, force_add=True)
        layers.append((f"default, after ~{key}", defaults))
    return layers


def _origin(key: str, layers: list[tuple[str, dict[str, Any]]]) -> str:
    """The last layer that set `key`, an item of it, or a whole that holds it."""
    for name, values in reversed(layers):
        for other, value in values.items():
            holds_it = key.startswith(f"{other}.") and value != {}
            if is_within(other, key) or holds_it:
                return name
    return "default"


def shell_completion(request: Sequence[str], commands: Iterable[str]) -> str:
    """The answer to `install=SHELL`, `uninstall=SHELL` or the shell's own `query=SHELL`."""
    action, _, shell = " ".join(request).partition("=")
    with open_loader([], None) as loader:
        plugins = Hydra.get_shell_to_plugin_map(loader)
        if action not in ("install", "uninstall", "query") or shell not in plugins:
            raise MibenchError(
                f"-sc takes install=SHELL or uninstall=SHELL, for {', '.join(sorted(plugins))}."
            )
    if action == "query":
        matches: list[str] = []
        with suppress(MibenchError, ArgumentError):  # a line that is half written has none
            matches = _matches(os.environ.get("COMP_LINE", "mibench "), shell, commands)
        return redact("".join(f"{match}\n" for match in matches))

    program, sys.argv[0] = sys.argv[0], "mibench"  # Hydra completes the program named there
    try:
        with redirect_stdout(io.StringIO()) as script:
            getattr(plugins[shell][0], action)()
    finally:
        sys.argv[0] = program
    return script.getvalue()


def _matches(line: str, shell: str, commands: Iterable[str]) -> list[str]:
    """Hydra's parser knows neither our commands nor all our options, so it gets the groups only."""
    *before, word = CompletionPlugin.strip_python_or_app_name(line).split(" ")
    parser = ArgumentParser(add_help=False, allow_abbrev=False, exit_on_error=False)
    parser.add_argument("-cd", "--config-dir", type=Path)
    parser.add_argument("-cn", "--config-name")
    options, others = parser.parse_known_args(before)
    if word.startswith("-"):
        return []
    with open_loader([], options.config_dir) as loader:
        (plugin,) = Hydra.get_shell_to_plugin_map(loader)[shell]
        words = [*_chosen_groups(loader, others), word]
        matches = plugin._query(options.config_name or loader.config_name, " ".join(words))
    if not before:
        matches += [command for command in commands if command.startswith(word)]
    return matches


def _chosen_groups(loader: Loader, words: list[str]) -> list[str]:
    chosen = []
    for word in words:
        with suppress(MibenchError):
            (override,) = parse([word.strip("'\"")], loader)
            if loader.is_group(override) and not override.is_sweep_override():
                chosen.append(word.strip("'\""))
    return chosen
