"""Trials from files that are already here. Neither a report nor a count may start a download."""

from typing import TYPE_CHECKING

from mibench.errors import MibenchError
from mibench.settings import Config

if TYPE_CHECKING:
    from mibench.data.trials import Trials


def local_trials(config: Config) -> "Trials":
    from mibench.data.public import Public
    from mibench.data.source import make_source, match_names
    from mibench.runs.study import load_config_trials

    source = make_source(config.dataset, config.data_dir)
    if isinstance(source, Public):
        if not source.patterns:
            raise MibenchError(
                f"Only MOABB knows the files of {source.name}, and asking it may start a download. "
                "Name them with dataset.folders and dataset.patterns."
            )
        subjects = source.subjects()
        for subject in match_names(config.subjects or subjects, subjects, "subjects"):
            if absent := [file for file in source.files(subject) if not file.is_file()]:
                raise MibenchError(f"{absent[0]} is missing. `mibench inspect` downloads it.")
    return load_config_trials(config)
