"""`mibench list`, `cache` and `ui`: the commands that show the options and what is stored."""

from argparse import ArgumentParser, Namespace
from itertools import takewhile
from pathlib import Path
from typing import TYPE_CHECKING

from mibench.arguments import add_config_dir, add_output_dir
from mibench.errors import MibenchError

if TYPE_CHECKING:
    from mibench.data.cache import CacheFolder


add_list_arguments = add_config_dir


def run_list(arguments: Namespace) -> None:
    """`mibench list`: each config group's options, described by their files' first comments."""
    from mibench.config import CONF_DIR, GROUPS
    from mibench.terminal import say, show_table

    folders = [CONF_DIR, *filter(None, [arguments.config_dir])]
    for group in GROUPS:
        files = sorted(file for folder in folders for file in (folder / group).glob("*.yaml"))
        show_table([f"{group}=", ""], [[file.stem, _describe(file)] for file in files], left=2)
        say("")


def summary_of(file: Path) -> str:
    """The comment with which an option's YAML file starts."""
    comments = takewhile(lambda line: line.startswith("#"), file.read_text("utf-8").splitlines())
    return " ".join(line.lstrip("# ") for line in comments if "@package" not in line)


def _describe(file: Path) -> str:
    import yaml

    lines = [summary_of(file)]
    dataset = (yaml.safe_load(file.read_text("utf-8")) or {}).get("dataset", {})
    lines += [
        f"{key.title()}: {dataset[key]}" for key in ("citation", "licence") if dataset.get(key)
    ]
    return "\n".join(lines)


def add_cache_arguments(parser: ArgumentParser) -> None:
    add_output_dir(parser)
    parser.add_argument(
        "--trim",
        type=float,
        metavar="DAYS",
        help="delete what has not been used for this many days, except trials that were "
        "prepared with dataset.keep_files=false",
    )
    parser.add_argument("--clear", action="store_true", help="delete the whole cache")


def run_cache(arguments: Namespace) -> None:
    """`mibench cache [OUTPUT_DIR]`."""
    from mibench.data.cache import entries
    from mibench.terminal import say, show_table

    if not arguments.output_dir.is_dir():
        raise MibenchError(
            f"{arguments.output_dir} does not exist. Name a study's folder, as in `mibench cache "
            "outputs`."
        )
    if arguments.trim is not None and not arguments.trim >= 0:
        raise MibenchError(f"--trim {arguments.trim:g} is not valid. Give 0 days or more.")
    found = entries(arguments.output_dir / "cache")
    unwanted = [entry for entry in found if _is_unwanted(entry, arguments)]
    for entry in unwanted:
        entry.remove()
    kept = [entry for entry in found if entry not in unwanted]
    if kept:
        header = ["Content", "Settings", "Subjects", "MB", "Days unused"]
        show_table(header, map(_row, kept), left=2)
    if arguments.clear or arguments.trim is not None:
        say(
            f"Deleted {_megabytes(unwanted)} MB. No result is lost; trials are prepared again when "
            "they are needed."
        )
    say(f"The cache holds {_megabytes(kept)} MB.", "bold")


def _is_unwanted(entry: "CacheFolder", arguments: Namespace) -> bool:
    if arguments.clear:
        return True
    if arguments.trim is None or entry.only_copy:
        return False
    return not entry.about or entry.idle_days >= arguments.trim


def _megabytes(entries: "list[CacheFolder]") -> str:
    return f"{sum(entry.n_bytes for entry in entries) / 1e6:.1f}"


def _row(entry: "CacheFolder") -> list[object]:
    from mibench.settings import Preprocess

    sizes = [entry.n_subjects, _megabytes([entry]), f"{entry.idle_days:.0f}"]
    if not entry.about:
        return ["no longer used", "", *sizes]
    if "inputs_of" in entry.about:
        return ["transformed trials", f"for {entry.about['inputs_of']}", *sizes]
    if "stage" in entry.about:
        return ["pre-trained networks", "for protocol=calibration", "", *sizes[1:]]
    dataset = entry.about["dataset"]
    name = dataset.get("name") or Path(dataset.get("path", entry.about["source"].lower())).name
    if entry.only_copy:
        name += " (keep_files=false)"
    changed = Preprocess.parse_stored(entry.about["preprocess"]).digested()
    channels = changed.pop("channels", None) or "all"
    words = [f"channels={len(channels) if isinstance(channels, list) else channels}"]
    words += [f"{key}={value}".replace(" ", "") for key, value in changed.items()]
    return [name, " ".join(words), *sizes]


def add_ui_arguments(parser: ArgumentParser) -> None:
    add_output_dir(parser)
    parser.add_argument(
        "--port",
        type=int,
        default=5000,
        help="the port to listen on; 0 picks a free one (default: 5000)",
    )


def run_ui(arguments: Namespace) -> None:
    """`mibench ui [OUTPUT_DIR]`."""
    from mibench.tracking.ui import serve_ui

    serve_ui(arguments.output_dir, arguments.port)
