"""Labelled trials to learn from, and their batches."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from mibench.data.sessions import by_session
from mibench.training.transforms import CHUNK, Transform, Transformed

TRIALS_PER_SESSION = 10  # the fewest in a batch of `session_batches`, unless it has no more
_COLUMNS = ("rows", "labels", "domains", "sessions")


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

    def __post_init__(self) -> None:
        if not len(self.sessions):
            object.__setattr__(self, "sessions", self.domains)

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


def plain_batches(order: np.ndarray, batch_size: int) -> list[np.ndarray]:
    """`order` in pieces. A last single trial, on which batch norm fails, joins the piece before."""
    return np.split(order, range(batch_size, len(order) - 1, batch_size))


def session_batches(
    examples: Examples, batch_size: int, rng: np.random.Generator
) -> list[np.ndarray]:
    """Batches of about `batch_size`, made of pieces of sessions. A piece mixes the classes."""
    pieces = []
    for session in by_session(examples.sessions):
        shuffled = rng.permutation(session)
        by_class = shuffled[np.argsort(examples.labels[shuffled], kind="stable")]
        count = max(len(session) // TRIALS_PER_SESSION, 1)
        pieces += [by_class[start::count] for start in range(count)]
    n_batches = min(math.ceil(len(examples) / batch_size), len(pieces))
    batches = np.array_split(rng.permutation(len(pieces)), n_batches)
    return [np.concatenate([pieces[number] for number in batch]) for batch in batches]


def balanced_batches(
    examples: Examples, batch_size: int, rng: np.random.Generator
) -> Iterator[np.ndarray]:
    """Batches with equally many trials of each class and subject; small groups are repeated."""
    keys = examples.domains * (examples.labels.max() + 1) + examples.labels
    groups = [np.flatnonzero(keys == key) for key in np.unique(keys)]
    largest = max(map(len, groups))
    quota = min(max(batch_size // len(groups), 1), largest)
    length = math.ceil(largest / quota) * quota
    filled = [np.r_[rng.permutation(each), rng.choice(each, length - len(each))] for each in groups]
    for start in range(0, length, quota):
        yield np.concatenate([each[start : start + quota] for each in filled])
