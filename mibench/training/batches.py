"""An epoch's batches, indexed straight from the trials."""

import inspect
import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import reduce

import numpy as np

from mibench.data.trials import by_session, sorted_by_class
from mibench.models.base import Batch, Network
from mibench.settings import Trainer
from mibench.training._feed import Feed, as_batch
from mibench.training.augment import Augmenter
from mibench.training.task import Examples

TRIALS_PER_SESSION = 10  # the fewest in a batch of `session_batches`, unless it has no more


def counts_subjects(network: Network) -> bool:
    """Whether the constructor of the network, or of one inside it, asks for their number."""
    classes = {type(each) for each in network.modules() if isinstance(each, Network)}
    return any("n_train_subjects" in inspect.signature(each).parameters for each in classes)


def with_domains_for(network: Network, examples: Examples) -> Examples:
    """`examples` with the numbers that `network` expects in `batch.domains`."""
    if network.adapts_to_sessions:
        return replace(examples, domains=examples.sessions)
    return replace(examples, domains=examples.subjects) if counts_subjects(network) else examples


def unlabelled_for(network: Network, unlabelled: Examples | None) -> Examples | None:
    """The test trials, if `network` declares that it trains on them."""
    return unlabelled if network.trains_on_unlabelled else None


class TrainingBatches:
    def __init__(
        self,
        examples: Examples,
        settings: Trainer,
        transform: Callable[[np.ndarray], np.ndarray],
        augmenter: Augmenter,
        seed: int,
        unlabelled: Examples | None = None,
    ) -> None:
        self.unlabelled = Feed(unlabelled.transformed(transform)) if unlabelled else None
        # Augmentation works on signals, so only then must the transform wait for each batch.
        self.examples = examples if augmenter.active else examples.transformed(transform)
        self.feed = Feed(self.examples)
        self.settings, self.transform, self.augmenter = settings, transform, augmenter
        self.shuffle = settings.shuffle or sorted_by_class(examples.labels)
        self.seed, self.epoch = seed, 0
        self.length = len(self._positions(np.random.default_rng(0)))

    def __len__(self) -> int:
        return self.length

    def _positions(self, rng: np.random.Generator) -> list[np.ndarray]:
        if self.settings.balanced:
            return list(balanced_batches(self.examples, self.settings.batch_size, rng))
        count = len(self.examples)
        order = rng.permutation(count) if self.shuffle else np.arange(count)
        return plain_batches(order, self.settings.batch_size)

    @property
    def feeds(self) -> list[Feed]:
        """Those that could stay on a GPU. Augmentation changes the trials on the host."""
        labelled = [] if self.augmenter.active else [self.feed]
        return [*labelled, self.unlabelled] if self.unlabelled else labelled

    def __iter__(self) -> Iterator[Batch]:
        self.epoch += 1
        rng = np.random.default_rng([self.seed, self.epoch])
        positions = self._positions(rng)
        batches = self._labelled(positions, rng)
        if self.unlabelled:
            # A generator of its own, so that the labelled trials are those of any other network.
            own = np.random.default_rng([self.seed, self.epoch, 1])
            count = len(self.unlabelled.examples)
            drawn = [own.permutation(count)[: len(each)].copy() for each in positions]
            inputs = (batch.inputs for batch in self.unlabelled.batches(drawn))
            batches = map(Batch.with_unlabelled, batches, inputs)
        yield from batches

    def _labelled(self, positions: list[np.ndarray], rng: np.random.Generator) -> Iterator[Batch]:
        if not self.augmenter.active:
            yield from self.feed.batches(positions)
            return
        for batch in map(self.examples.take, positions):
            signals, labels = self._augmented(batch, rng)
            yield as_batch(self.transform(signals), labels, batch.domains)

    def _augmented(
        self, batch: Examples, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        return self.augmenter(batch.inputs(), batch.labels, rng)


class SessionBatches(TrainingBatches):
    """For a network that adapts to sessions."""

    def _positions(self, rng: np.random.Generator) -> list[np.ndarray]:
        return session_batches(self.examples, self.settings.batch_size, rng)

    def _augmented(
        self, batch: Examples, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        signals, labels = batch.inputs(), batch.labels.copy()
        for own in by_session(batch.sessions):  # a recombined trial must stay of one session
            signals[own], labels[own] = self.augmenter(signals[own], labels[own], rng)
        return signals, labels


class ValidationBatches:
    def __init__(self, parts: list[Examples]) -> None:
        self.feed = Feed(reduce(Examples.join, parts))
        ends = np.cumsum([len(part) for part in parts])
        self.positions = np.split(np.arange(ends[-1]), ends[:-1])

    def __len__(self) -> int:
        return len(self.positions)

    def __iter__(self) -> Iterator[Batch]:
        return self.feed.batches(self.positions)


def validation_batches(examples: Examples, batch_size: int) -> list[Examples]:
    """The same batches at every epoch, with the classes mixed so that triplets exist."""
    order = np.arange(len(examples))
    if sorted_by_class(examples.labels):
        order = np.random.default_rng(0).permutation(order)
    return [examples.take(positions) for positions in plain_batches(order, batch_size)]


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
