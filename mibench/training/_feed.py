"""Turns positions among some examples into batches, on the host or from a copy on the GPU."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress

import numpy as np
import torch

from mibench.models.base import Batch
from mibench.training._devices import free_memory
from mibench.training.task import Examples
from mibench.training.transforms import CHUNK

MEMORY_SHARE = 0.25  # of a GPU's free memory; the network and other workers need the rest


def as_batch(inputs: np.ndarray, labels: np.ndarray, domains: np.ndarray) -> Batch:
    return Batch(*map(torch.from_numpy, (inputs, labels, domains)))


class Feed:
    def __init__(self, examples: Examples) -> None:
        self.examples = examples
        self.kept: Batch | None = None  # all of the examples, on the device

    @property
    def n_bytes(self) -> int:
        return len(self.examples) * self._gather(slice(1)).inputs.nbytes

    def batches(self, positions: list[np.ndarray]) -> Iterator[Batch]:
        """A batch for each array of `positions`. Each is a copy, which a network may change."""
        if (kept := self.kept) is None:
            return map(self._gather, positions)
        # The positions are copied once for all batches, since each copy waits for the device.
        on_device = torch.from_numpy(np.concatenate(positions)).to(kept.inputs.device)
        pieces = on_device.split([len(each) for each in positions])
        return (Batch(*(tensor.index_select(0, piece) for tensor in kept)) for piece in pieces)

    def _gather(self, positions: np.ndarray | slice) -> Batch:
        part = self.examples.take(positions)
        return as_batch(part.inputs(), part.labels, part.domains)

    def keep_on(self, device: torch.device) -> None:
        """Copy the examples in chunks, so that the host never holds them all."""
        count, first = len(self.examples), self._gather(slice(1))
        kept = Batch(*(each.new_empty((count, *each.shape[1:]), device=device) for each in first))
        for start in range(0, count, CHUNK):
            chunk = slice(start, start + CHUNK)
            for whole, part in zip(kept, self._gather(chunk), strict=True):
                whole[chunk].copy_(part)
        self.kept = kept


@contextmanager
def kept_on(device: torch.device, feeds: Iterable[Feed]) -> Iterator[None]:
    """Keep those of `feeds` that fit on a GPU there for a while. The first have priority."""
    room, fitting = MEMORY_SHARE * free_memory(device), []
    for feed in feeds:
        if room > 0 and feed.n_bytes <= room:
            room -= feed.n_bytes
            fitting.append(feed)
    try:
        with suppress(torch.OutOfMemoryError):  # another worker took the memory first
            for feed in fitting:
                feed.keep_on(device)
        yield
    finally:
        for feed in fitting:  # now, since Lightning's objects hold on to them until a collection
            feed.kept = None
