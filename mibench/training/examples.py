"""Labelled trials to learn from, and their batches."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from mibench.training.transforms import CHUNK, Transform, Transformed


@dataclass(frozen=True)
class Examples:
    """Some rows of a larger array, which stays mapped and shared between workers."""

    store: np.ndarray
    rows: np.ndarray
    labels: np.ndarray
    domains: np.ndarray  # TARGET for the tested subject, else each other subject's number
    cached: Transformed | None = None  # of the model that they are given to

    def __len__(self) -> int:
        return len(self.rows)

    def take(self, which: np.ndarray | slice) -> Self:
        picked = {name: getattr(self, name)[which] for name in ("rows", "labels", "domains")}
        return replace(self, **picked)

    def join(self, other: Self) -> Self:
        assert self.store is other.store
        names = ("rows", "labels", "domains")
        return replace(self, **{n: np.r_[getattr(self, n), getattr(other, n)] for n in names})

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
