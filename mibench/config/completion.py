"""Tab completion, by Hydra's plugins for bash, zsh and fish."""

import io
import os
import sys
from argparse import ArgumentError, ArgumentParser
from collections.abc import Iterable, Sequence
from contextlib import redirect_stdout, suppress
from pathlib import Path

from hydra._internal.hydra import Hydra
from hydra.plugins.completion_plugin import CompletionPlugin

from mibench.config.loader import Loader, open_loader
from mibench.config.overrides import parse
from mibench.errors import MibenchError
from mibench.secrets import redact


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
