"""What a run's settings would be without the user's overrides."""

from functools import cache

from mibench.data.source import source_settings
from mibench.errors import MibenchError
from mibench.runs.acting import INCIDENTAL, SECTIONS, Settings, differing, dotted, spelt_out
from mibench.settings import Config

__all__ = [
    "INCIDENTAL",
    "SECTIONS",
    "Settings",
    "composed_settings",
    "data_settings",
    "default_settings",
    "differing",
    "flat_settings",
    "spelt_out",
]


def data_settings(config: Config) -> Settings:
    """What defines a run's data, wherever their files lie."""

    def placeless(dataset: Settings) -> Settings:
        return {key: value for key, value in source_settings(dataset).items() if key != "path"}

    pretrain = [[placeless(each["dataset"]), each["subjects"]] for each in config.pretrain]
    return dotted({"dataset": placeless(config.dataset), "pretrain": pretrain})


def flat_settings(config: Config) -> Settings:
    """A config's method and data by dotted key, idle settings included."""
    settings = dotted(config.model_dump(mode="json", include=SECTIONS)) | data_settings(config)
    return {key: value for key, value in settings.items() if key not in INCIDENTAL}


@cache
def composed_settings(*overrides: str) -> Settings:
    from mibench.config import load_config

    return flat_settings(load_config(overrides))


def default_settings(config: Config) -> Settings:
    """What naming the model, dataset and protocol alone would give, as far as that composes."""
    for groups in (("model", "protocol", "dataset"), ("model", "protocol")):
        try:
            return composed_settings(*(f"{group}={config.names.get(group)}" for group in groups))
        except MibenchError:
            continue  # a user's files have no default path, and their model may be out of reach
    return {}
