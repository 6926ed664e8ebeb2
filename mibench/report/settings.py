"""Configs as flat settings, so that two can be compared and told apart."""

from functools import cache
from typing import Any

from mibench.errors import MibenchError
from mibench.settings import Config

Settings = dict[str, Any]

SECTIONS = {"model", "preprocess", "loss", "trainer", "finetune", "augment", "ensemble", "search"}
SECTIONS |= {"dataset", "protocol", "pretrain"}
# Where files lie and which hardware trains do not make another method.
INCIDENTAL = {"trainer.threads", "trainer.accelerator"} | {
    f"dataset.{name}"
    for name in (
        *("path", "folders", "patterns", "optional_patterns"),
        *("megabytes", "max_gb", "citation", "licence", "notes"),
    )
}


def flat_settings(config: Config) -> Settings:
    """All that defines a method and its data, but for the seed and the subjects, by dotted key."""
    settings: Settings = {}
    for section, values in config.model_dump(mode="json", include=SECTIONS).items():
        if isinstance(values, dict):
            settings |= {f"{section}.{name}": value for name, value in values.items()}
        else:
            settings[section] = values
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


def spelt_out(settings: Settings, n_chans: int, n_classes: int) -> Settings:
    """`settings` with one spelling for a network size that has several."""
    settings, network = dict(settings), settings["model._target_"].rpartition(".")[2]
    if network in ("MIN2Net", "MIN2NetV2"):
        original = n_chans if n_classes == 2 else 64
        default = original if network == "MIN2Net" else n_chans * n_classes // 2
        size = settings.get("model.latent_dim") or default
        settings["model.latent_dim"] = n_chans if size == "channels" else size
    if network == "EEGNet" or settings.get("model.backbone") == "eegnet":
        f1, width = settings.pop("model.f1", None) or 16, settings.pop("model.width", None) or 1
        settings["model.f1"] = round(f1 * width)
    return settings


def differing(first: Settings, second: Settings) -> list[str]:
    return [key for key in first | second if first.get(key) != second.get(key)]
