"""The data of a run: its trials, their splits, any datasets to pre-train on, and their notes."""

import hashlib
import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self
from weakref import WeakValueDictionary

import numpy as np

from mibench._identity.used import DataInfo
from mibench._notes import TEST_PART, of_kind
from mibench.data._chain import Chain
from mibench.data.cache import TrialCache, chosen_subjects, load_trials
from mibench.data.identity import recordings_of
from mibench.data.source import make_source, match_names
from mibench.data.subject import finished
from mibench.data.trials import Trials
from mibench.errors import MibenchError
from mibench.protocols import PROTOCOLS, CrossSession, Protocol, make_protocol, sessions_of
from mibench.settings import Config, Preprocess
from mibench.splits import Split, overlapping_pairs
from mibench.storage import digest

STUDY_KEYS = {"dataset", "preprocess", "protocol", "pretrain", "subjects", "data_dir", "output_dir"}


@dataclass(frozen=True)
class Study:
    trials: Trials
    protocol: Protocol
    splits: dict[tuple[str, int], Split]
    pretraining: list[Trials]
    loaded: float = field(default_factory=time.time, compare=False)
    _inputs: dict[tuple[str, str, int], str] = field(default_factory=dict, compare=False)
    opened: dict[Any, np.ndarray] = field(default_factory=dict, compare=False)  # see `StudyCache`

    @classmethod
    def of(cls, config: Config, trials: Trials, pretraining: list[Trials]) -> Self:
        protocol = make_protocol(config.protocol)
        found = protocol.split(trials, config.preprocess.reject_test)
        return cls(
            trials, protocol, {(each.subject, each.fold): each for each in found}, pretraining
        )

    @property
    def identities(self) -> list[str]:
        """Of the trials, and then of each set to pre-train on, which no split describes."""
        identities = [self.trials.identity]
        for each in self.pretraining:
            rejected = np.flatnonzero(each.rejected).tolist()
            identities.append(digest([each.identity, rejected]) if rejected else each.identity)
        return identities

    @cached_property
    def left_out(self) -> str | None:
        """The digest of what takes trials out of the splits; None if nothing does."""
        rejected = np.flatnonzero(self.trials.rejected).tolist()
        purged = overlapping_pairs(self.trials).tolist() if self.protocol.purge else []
        return digest([rejected, purged]) if rejected or purged else None

    @cached_property
    def identity(self) -> str:
        return digest([self.identities, [self.inputs_of("fold", *key) for key in self.splits]])

    @cached_property
    def facts(self) -> DataInfo:
        trials = self.trials
        overlapping = bool(len(overlapping_pairs(trials)))
        n_times = trials.signals.shape[-1]
        shape = trials.picked, trials.classes, n_times
        return DataInfo(*shape, trials.continuous, overlapping, len(trials.subjects))

    @cached_property
    def differing_in_validation(self) -> list[tuple[str, int]]:
        """The folds that equal an earlier one of their subject if their validation trials train."""
        first: dict[tuple[str, bytes, bytes], tuple[str, int]] = {}
        for key, split in self.splits.items():
            known, test = np.sort(split.without_validation().train), np.sort(split.test)
            first.setdefault(
                (split.subject, hashlib.sha256(known.data).digest(), test.tobytes()), key
            )
        distinct = set(first.values())
        return [key for key in self.splits if key not in distinct]

    @cached_property
    def final_splits(self) -> dict[str, Split]:
        """Those of `fit_all`, by whom their decoder is for."""
        return {split.subject: split for split in self.protocol.split_all(self.trials)}

    def split_of(self, kind: str, subject: str, fold: int) -> Split:
        return self.splits[subject, fold] if kind == "fold" else self.final_splits[subject]

    def chain(self, steps: Preprocess, split: Split | None = None) -> Chain | None:
        """`steps.steps`, with those that learn fitted on the training trials of `split`."""
        if not steps.steps:
            return None
        trials = self.trials
        chain = Chain.of(steps, trials.picked, trials.eog, trials.signals.shape[-1])
        if chain.is_ready or split is None or trials.unfinished is None:
            return chain
        return chain.fit(trials.unfinished[split.train], trials.labels[split.train])

    def trials_of(self, split: Split, chain: Chain | None) -> Trials:
        """The trials that the model of `split` gets, in the rows of `trials`."""
        if chain is None:
            return self.trials
        owners = self.trials.subject[np.concatenate(list(split.sets.values()))]
        return finished(self.trials, chain, list({split.subject, *owners}), split.test)

    def inputs_of(self, kind: str, subject: str, fold: int) -> str:
        """The digest of all the data that one job sees, whatever else is in the study."""
        if (job := (kind, subject, fold)) not in self._inputs:
            sets = [] if kind == "pretrain" else self.split_of(*job).sets.values()
            contents = [hashlib.sha256(self._described[rows].data).hexdigest() for rows in sets]
            shared = [self.trials.classes, self.trials.ch_names, self.identities[1:]]
            self._inputs[job] = digest([job, contents, shared, self.trials.simulated])
        return self._inputs[job]

    @cached_property
    def _described(self) -> np.ndarray:
        """A digest for each trial's signal, label, subject and number."""
        trials = self.trials
        rows = zip(trials.content, trials.labels, trials.subject, trials.trial, strict=True)
        texts = ("/".join(map(str, row)).encode() for row in rows)
        return np.array([hashlib.sha256(text).digest() for text in texts], dtype="S12")


# Those that this process holds, by when they were loaded, so that its own jobs need not load again.
IN_MEMORY: WeakValueDictionary[float, Study] = WeakValueDictionary()


def study_key(config: Config) -> str:
    """Equal for configs that share their study."""
    return digest(config.model_dump(mode="json", include=STUDY_KEYS))


def load_config_trials(config: Config) -> Trials:
    source = make_source(config.dataset, config.data_dir)
    cache_dir = config.output_dir / "cache"
    return load_trials(source, config.preprocess, cache_dir, config.subjects, n_jobs=config.n_jobs)


def downloads(config: Config) -> bool:
    """Whether loading the study may start a download."""
    sets = [(config.dataset, config.subjects)]
    sets += [(entry["dataset"], entry["subjects"]) for entry in config.pretrain]
    for dataset, subjects in sets:
        source = make_source(dataset, config.data_dir)
        known = source.subjects()
        if any(map(source.missing, match_names(subjects or known, known, "subjects"))):
            return True
    return False


def is_prepared(config: Config) -> bool:
    """Whether the cache seems to hold the trials of all the subjects."""
    source = make_source(config.dataset, config.data_dir)
    cache = TrialCache.of(source, config.preprocess, config.output_dir / "cache")
    return all(map(cache.peek, chosen_subjects(source, config.subjects)))


def prepare_together(configs: list[Config]) -> None:
    """Where downloads are deleted once they are read, read each for all of `configs` at once."""
    fleeting = [config for config in configs if config.dataset.get("keep_files") is False]
    for config in {study_key(config): config for config in fleeting}.values():
        peers = [each.preprocess for each in fleeting if each.dataset == config.dataset]
        source = make_source(config.dataset, config.data_dir)
        load_trials(source, config.preprocess, config.output_dir / "cache", config.subjects, peers)


def load_study(config: Config, load: Callable[[Config], Trials] | None = None) -> Study:
    """`load` gives a config's trials, in place of the cache."""
    load = load or load_config_trials
    make_protocol(config.protocol)  # a wrong setting is refused before any download
    for entry in config.pretrain:
        _refuse_same_dataset(config.dataset, entry)
    study = Study.of(config, load(config), [])
    if config.pretrain and study.trials.unfinished is not None:
        raise MibenchError(
            "protocol=transfer pre-trains one network for all folds, but one of preprocess.steps "
            "is fitted separately in each fold. Leave that step out, or use protocol=multi_source."
        )
    pretraining = [_load_pretraining(config, each, study.trials, load) for each in config.pretrain]
    study = replace(study, pretraining=pretraining)
    IN_MEMORY[study.loaded] = study
    return study


def _seen(name: str) -> MibenchError:
    return MibenchError(
        f"The pre-training set {name} holds the target dataset's subjects, so their scores would "
        "leak. Take it out of protocol.pretrain."
    )


def _refuse_same_dataset(target: dict[str, Any], entry: dict[str, Any]) -> None:
    # Another task of one public set has the same people, though no trial in common.
    if target.get("name") and target["name"] == entry["dataset"].get("name"):
        raise _seen(entry["name"])


def _load_pretraining(
    config: Config, entry: dict[str, Any], target: Trials, load: Callable[[Config], Trials]
) -> Trials:
    window = {"channels": target.picked, "exclude": [], "tmax": target.tmin + target.duration}
    changes = {
        "dataset": entry["dataset"],
        "subjects": entry["subjects"],
        "preprocess": config.preprocess.model_copy(update=window),
    }
    trials = load(config.model_copy(update=changes))
    if _share_samples(trials, target):
        raise _seen(entry["name"])
    if missing := [name for name in target.classes if name not in trials.classes]:
        raise MibenchError(
            f"The pre-training set {entry['name']} has the classes {', '.join(trials.classes)}, "
            f"not {', '.join(missing)}. Classes match by name: rename them with `events` in its "
            "entry of protocol.pretrain, or take it out."
        )
    return trials


def _share_samples(first: Trials, second: Trials) -> bool:
    if recordings_of(first.name) & recordings_of(second.name):
        return True
    return bool(np.isin(first.landmarks[:, 0], second.landmarks[:, 0]).any())


def data_notes(trials: Trials, protocol: Protocol) -> list[str]:
    notes = notes_under(protocol, trials.notes)
    if protocol.uses_test_part and trials.touches_test.any():
        notes = [
            *notes,
            "The epochs overlap. Those of the training part that share samples with the test part "
            f"are not trained on ({trials.touches_test.sum()}).",
        ]
    if isinstance(protocol, CrossSession) and protocol.earlier_only and protocol.unit == "session":
        orders = [sessions_of(trials, trials.subject == subject) for subject in trials.subjects]
        longest = max(orders, key=len)
        notes = [*notes, f"The sessions are assumed to be in the order {', '.join(longest)}."]
    return notes


def notes_under(protocol: Protocol | type[Protocol], notes: list[str]) -> list[str]:
    """`notes` without those on the dataset's test part, if the protocol makes its own."""
    return [note for note in notes if protocol.uses_test_part or not of_kind([note], *TEST_PART)]


def apply_to(notes: list[str], protocol_name: str) -> list[str]:
    return notes_under(PROTOCOLS[protocol_name], notes)
