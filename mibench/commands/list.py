"""`mibench list`: each config group's options, described by their files' first comments."""

from argparse import ArgumentParser, Namespace
from itertools import takewhile
from pathlib import Path

from mibench.arguments import add_config_dir


def add_arguments(parser: ArgumentParser) -> None:
    add_config_dir(parser)


def run(arguments: Namespace) -> None:
    from mibench.config import CONF_DIR, GROUPS
    from mibench.terminal import say, show_table

    folders = [CONF_DIR, *filter(None, [arguments.config_dir])]
    for group in GROUPS:
        files = sorted(file for folder in folders for file in (folder / group).glob("*.yaml"))
        show_table([f"{group}=", ""], [[file.stem, _describe(file)] for file in files], left=2)
        say("")


def _describe(file: Path) -> str:
    import yaml

    text = file.read_text(encoding="utf-8")
    comments = takewhile(lambda line: line.startswith("#"), text.splitlines())
    lines = [" ".join(line.lstrip("# ") for line in comments if "@package" not in line)]
    dataset = (yaml.safe_load(text) or {}).get("dataset", {})
    lines += [
        f"{key.title()}: {dataset[key]}" for key in ("citation", "licence") if dataset.get(key)
    ]
    return "\n".join(lines)
