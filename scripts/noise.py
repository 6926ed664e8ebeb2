"""Trials of noise, for timing a network's training step."""

import numpy as np

from mibench.models.base import TARGET, Batch
from mibench.models.build import Shape
from mibench.training.batches import as_batch
from mibench.training.task import Examples


def noise_signals(n_trials: int, shape: Shape) -> np.ndarray:
    """float32 (n_trials, n_chans, n_times)."""
    size = n_trials, shape.n_chans, shape.n_times
    return np.random.default_rng(0).standard_normal(size, np.float32)


def labelled(inputs: np.ndarray, shape: Shape, n_repeats: int = 1) -> Examples:
    """Two alternating classes, shared evenly among the target and each source."""
    rows = np.tile(np.arange(len(inputs)), n_repeats)
    domains = rows * (shape.n_sources + 1) // len(inputs) + TARGET
    return Examples(inputs, rows, rows % 2, domains)


def one_batch(inputs: np.ndarray, shape: Shape) -> Batch:
    examples = labelled(inputs, shape)
    return as_batch(inputs, examples.labels, examples.domains)
