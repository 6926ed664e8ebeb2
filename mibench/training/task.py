"""What a job's training is given: its labelled trials, from one fold or from several datasets."""

from dataclasses import dataclass, field, replace
from typing import Any, Self, cast

import numpy as np

from mibench.data.trials import Joined, Trials, session_numbers
from mibench.errors import MibenchError
from mibench.models.construction import TARGET, Shape
from mibench.splits import Split
from mibench.training.transforms import CHUNK, StudyCache, Transform, Transformed

_COLUMNS = ("rows", "labels", "domains", "sessions", "subjects")
_NO_LABEL = -1
VALIDATION_SHARE = 0.1


@dataclass(frozen=True)
class Examples:
    """Some rows of a larger array, which stays mapped and shared between workers."""

    store: np.ndarray
    rows: np.ndarray
    labels: np.ndarray
    domains: np.ndarray  # TARGET for the tested subject, else each other subject's number
    cached: Transformed | None = None  # of the model that they are given to
    # A number for each session of each subject. By default, a subject has one session.
    sessions: np.ndarray = field(default_factory=lambda: np.empty(0, dtype=int))
    # Each training subject's number, the tested one's too; TARGET for any other subject.
    subjects: np.ndarray = field(default_factory=lambda: np.empty(0, dtype=int))

    def __post_init__(self) -> None:
        if not len(self.sessions):
            object.__setattr__(self, "sessions", self.domains)
        if not len(self.subjects):
            object.__setattr__(self, "subjects", self.domains.clip(min=0))

    def __len__(self) -> int:
        return len(self.rows)

    def take(self, which: np.ndarray | slice) -> Self:
        return replace(self, **{name: getattr(self, name)[which] for name in _COLUMNS})

    def join(self, other: Self) -> Self:
        assert self.store is other.store
        return replace(self, **{n: np.r_[getattr(self, n), getattr(other, n)] for n in _COLUMNS})

    def inputs(self) -> np.ndarray:
        return np.asarray(self.store[self.rows])

    def transformed(self, transform: Transform) -> Self:
        """The same examples after `transform`: from the cache, or else computed now."""
        if self.cached:
            store, rows = self.cached.of_rows(self.rows)
            return replace(self, store=store, rows=rows, cached=None)
        first = self.take(slice(1)).inputs()
        if (sample := transform(first)) is first:
            return self
        store = np.empty((len(self), *sample.shape[1:]), dtype=sample.dtype)
        for start in range(0, len(self), CHUNK):
            chunk = slice(start, start + CHUNK)
            store[chunk] = transform(self.take(chunk).inputs())
        return replace(self, store=store, rows=np.arange(len(self)))


@dataclass(frozen=True)
class Task:
    """All that training may see."""

    train: Examples
    validation: Examples
    shape: Shape
    classes: list[str]
    sources: list[str]
    cache: StudyCache | None = None
    unlabelled: Examples | None = None  # the test trials, for a network that declares their use

    @classmethod
    def from_split(cls, trials: Trials, split: Split, cache: StudyCache | None = None) -> "Task":
        subjects = list(dict.fromkeys(trials.subject[split.train].tolist()))
        sources = [subject for subject in subjects if subject != split.subject]
        numbers = {subject: number for number, subject in enumerate(sources)}
        has_target = split.has_sources or split.subject in subjects
        everyone = numbers | ({split.subject: len(sources)} if has_target else {})
        sessions = session_numbers(trials)

        def examples(rows: np.ndarray, labels: np.ndarray) -> Examples:
            owners = trials.subject[rows].tolist()
            domains, people = (
                np.array([known.get(subject, TARGET) for subject in owners], dtype=int)
                for known in (numbers, everyone)
            )
            return Examples(trials.signals, rows, labels, domains, None, sessions[rows], people)

        n_chans, n_times = trials.signals.shape[1:]
        shape = Shape(
            n_chans,
            n_times,
            len(trials.classes),
            trials.sfreq,
            trials.ch_names,
            len(sources) if has_target else 0,
            trials.edges,
            len(everyone),
        )
        train, validation = (
            examples(rows, trials.labels[rows]) for rows in (split.train, split.validation)
        )
        # Sorted, since a stratified split may list its trials by class.
        test = np.array([row for row in np.sort(split.test) if not trials.rejected[row]], dtype=int)
        unlabelled = examples(test, np.full(len(test), _NO_LABEL)) if len(test) else None
        return cls(train, validation, shape, trials.classes, sources, cache, unlabelled)

    def cached_for(self, model: Any, config: dict[str, Any]) -> "Task":
        """The task whose examples find `model.transform` of their trials in the study's cache."""
        cached = Transformed.of(self.cache, model, config) if self.cache else None
        train, validation = (replace(each, cached=cached) for each in (self.train, self.validation))
        unlabelled = self.unlabelled and replace(self.unlabelled, cached=cached)
        return replace(self, train=train, validation=validation, unlabelled=unlabelled)

    def without_validation(self) -> "Task":
        """The task in which the validation trials train too."""
        everything = self.train.join(self.validation)
        return replace(self, train=everything, validation=self.validation.take(slice(0)))


def pretraining_task(datasets: list[Trials], classes: list[str], seed: int) -> Task:
    """The trials of `classes`, matched by name, less the rejected; a random tenth validates."""
    names = np.concatenate([np.array(trials.classes)[trials.labels] for trials in datasets])
    people = [f"{number}/{name}" for number, each in enumerate(datasets) for name in each.subject]
    # Interleaved, so that no two datasets share a number.
    sessions = [session_numbers(each) * len(datasets) + n for n, each in enumerate(datasets)]
    rejected = np.concatenate([trials.rejected for trials in datasets])
    rows = np.flatnonzero(np.isin(names, classes) & ~rejected)
    if missing := [name for name in classes if name not in names[rows]]:
        raise MibenchError(
            f"Every pre-training trial of class {', '.join(missing)} is rejected. Raise "
            "preprocess.reject, or change protocol.pretrain."
        )
    pooled = Examples(
        store=_joined([trials.signals for trials in datasets]),
        rows=rows,
        labels=np.array([classes.index(name) for name in names[rows]]),
        domains=np.unique(people, return_inverse=True)[1][rows],
        sessions=np.concatenate(sessions)[rows],
    )
    order = np.random.default_rng(seed).permutation(len(rows))
    validation, train = np.split(order, [max(round(VALIDATION_SHARE * len(rows)), 1)])
    first = datasets[0]
    n_chans, n_times = first.signals.shape[1:]
    shape = Shape(n_chans, n_times, len(classes), first.sfreq, first.ch_names, edges=first.edges)
    shape = replace(shape, n_train_subjects=len(set(people)))
    return Task(pooled.take(np.sort(train)), pooled.take(np.sort(validation)), shape, classes, [])


def _joined(stores: list[np.ndarray]) -> np.ndarray:
    """The datasets' signals one after another, still in their mapped files."""
    parts, picks = [], []
    for store in stores:
        if isinstance(store, Joined):
            parts += store.parts
            picks += store.picks
        else:
            parts.append(store)
            picks.append(list(range(store.shape[1])))
    return cast(np.ndarray, Joined(parts, picks))
