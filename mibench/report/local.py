"""Trials from the cache or from files that are here. No report or count may start a download."""

from typing import TYPE_CHECKING

from mibench.errors import MibenchError
from mibench.settings import Config

if TYPE_CHECKING:
    from mibench.data.trials import Trials


def local_trials(config: Config) -> "Trials":
    from mibench.data.cache import unprepared
    from mibench.data.public import Public
    from mibench.data.source import make_source
    from mibench.runs.study import load_config_trials

    source = make_source(config.dataset, config.data_dir)
    cache_dir = config.output_dir / "cache"
    for subject in unprepared(source, config.preprocess, cache_dir, config.subjects):
        if isinstance(source, Public) and not source.patterns:
            raise MibenchError(
                f"Subject {subject} of {source.name} is not in the cache, and MOABB may download "
                "while it reads. `mibench inspect` prepares it."
            )
        if source.missing(subject):
            files = source.files(subject) if isinstance(source, Public) else []
            absent = next((file for file in files if not file.is_file()), f"Subject {subject}")
            raise MibenchError(f"{absent} is missing. `mibench inspect` downloads it.")
    return load_config_trials(config)
