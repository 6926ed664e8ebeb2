"""The data of a run: its trials, their splits, and any datasets to pre-train on."""

import hashlib
from dataclasses import dataclass
from typing import Any

import numpy as np

from mibench.data.cache import load_trials
from mibench.data.source import make_source
from mibench.data.trials import Trials
from mibench.errors import MibenchError
from mibench.protocols import Protocol, make_protocol
from mibench.settings import Config
from mibench.splits import Split
from mibench.storage import digest

STUDY_KEYS = {"dataset", "preprocess", "protocol", "pretrain", "subjects", "data_dir", "output_dir"}


@dataclass(frozen=True)
class Study:
    trials: Trials
    protocol: Protocol
    splits: dict[tuple[str, int], Split]
    pretraining: list[Trials]

    @property
    def identity(self) -> str:
        protocol = self.protocol.changed(exclude={"pretrain"})
        return digest([protocol, *(each.identity for each in (self.trials, *self.pretraining))])


def study_key(config: Config) -> str:
    """Equal for configs that share their study."""
    return digest(config.model_dump(mode="json", include=STUDY_KEYS))


def load_config_trials(config: Config) -> Trials:
    source = make_source(config.dataset, config.data_dir)
    return load_trials(source, config.preprocess, config.output_dir / "cache", config.subjects)


def load_study(config: Config) -> Study:
    protocol = make_protocol(config.protocol)
    for entry in config.pretrain:
        _refuse_same_dataset(config.dataset, entry)
    trials = load_config_trials(config)
    splits = {(split.subject, split.fold): split for split in protocol.split(trials)}
    pretraining = [_load_pretraining(config, entry, trials) for entry in config.pretrain]
    return Study(trials, protocol, splits, pretraining)


def _seen(name: str) -> MibenchError:
    return MibenchError(
        f"The pre-training set {name} holds the target dataset's subjects, so their scores would "
        "leak. Take it out of protocol.pretrain."
    )


def _refuse_same_dataset(target: dict[str, Any], entry: dict[str, Any]) -> None:
    # Another task of one public set has the same people, though no trial in common.
    if target.get("name") and target["name"] == entry["dataset"].get("name"):
        raise _seen(entry["name"])


def _load_pretraining(config: Config, entry: dict[str, Any], target: Trials) -> Trials:
    window = {"channels": target.ch_names, "exclude": [], "tmax": target.tmin + target.duration}
    changes = {
        "dataset": entry["dataset"],
        "subjects": entry["subjects"],
        "preprocess": config.preprocess.model_copy(update=window),
    }
    trials = load_config_trials(config.model_copy(update=changes))
    if set(trials.origins.values()) & set(target.origins.values()) or (
        _fingerprints(trials) & _fingerprints(target)
    ):
        raise _seen(entry["name"])
    if missing := [name for name in target.classes if name not in trials.classes]:
        raise MibenchError(
            f"The pre-training set {entry['name']} has the classes {', '.join(trials.classes)}, "
            f"not {', '.join(missing)}. Classes match by name: rename them with `events` in its "
            "entry of protocol.pretrain, or take it out."
        )
    return trials


def _fingerprints(trials: Trials) -> set[bytes]:
    return {hashlib.sha256(np.asarray(trial).data).digest() for trial in trials.signals}
