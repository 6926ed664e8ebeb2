"""An epoch's batches, indexed straight from the trials."""

from collections.abc import Callable, Iterator

import numpy as np
import torch

from mibench.data.trials import sorted_by_class
from mibench.models.base import Batch
from mibench.settings import Trainer
from mibench.training.augment import Augmenter
from mibench.training.examples import Examples, balanced_batches, plain_batches


def as_batch(inputs: np.ndarray, labels: np.ndarray, domains: np.ndarray) -> Batch:
    return Batch(*map(torch.from_numpy, (inputs, labels, domains)))


class TrainingBatches:
    def __init__(
        self,
        examples: Examples,
        settings: Trainer,
        transform: Callable[[np.ndarray], np.ndarray],
        augmenter: Augmenter,
        seed: int,
    ) -> None:
        # Augmentation works on signals, so only then must the transform wait for each batch.
        self.examples = examples if augmenter.active else examples.transformed(transform)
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

    def __iter__(self) -> Iterator[Batch]:
        self.epoch += 1
        rng = np.random.default_rng([self.seed, self.epoch])
        for positions in self._positions(rng):
            batch = self.examples.take(positions)
            inputs, labels = batch.inputs(), batch.labels
            if self.augmenter.active:
                inputs, labels = self.augmenter(inputs, labels, rng)
                inputs = self.transform(inputs)
            yield as_batch(inputs, labels, batch.domains)


class ValidationBatches:
    def __init__(self, parts: list[Examples]) -> None:
        self.parts = parts

    def __len__(self) -> int:
        return len(self.parts)

    def __iter__(self) -> Iterator[Batch]:
        return (as_batch(part.inputs(), part.labels, part.domains) for part in self.parts)


def validation_batches(examples: Examples, batch_size: int) -> list[Examples]:
    """The same batches at every epoch, with the classes mixed so that triplets exist."""
    order = np.arange(len(examples))
    if sorted_by_class(examples.labels):
        order = np.random.default_rng(0).permutation(order)
    return [examples.take(positions) for positions in plain_batches(order, batch_size)]
