"""What a transform or a classical fit takes on this machine's CPU, from small samples."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from mibench.models.build import Shape, build_model
from mibench.models.classical import Classical
from mibench.training.examples import Examples, balanced_batches
from mibench.training.lessons import Lesson
from mibench.training.task import Task

LARGEST_BATCH = 160  # a larger one is timed at this size, to spare memory
LARGEST_FIT = 450  # trials; a classical model's time on more is extrapolated
LEAST_SECONDS = 0.15  # quicker work is repeated for so long


@dataclass(frozen=True)
class TransformCost:
    name: str  # equal for transforms that give the same, and so share their cache
    seconds: float  # a trial
    n_bytes: int  # a trial; 0 if it changes nothing


@dataclass(frozen=True)
class FitCost:
    fixed: float  # seconds
    growing: float  # seconds more at `n_trials`
    n_trials: int
    n_bytes: int  # of the saved arrays

    def seconds(self, n_trials: float, power: int = 1) -> float:
        return self.fixed + self.growing * (n_trials / self.n_trials) ** power


def seconds_of(work: Callable[[], object]) -> float:
    """The time of one call on a machine that has nothing else to do."""
    wall, cpu, count = time.perf_counter(), time.process_time(), 0
    while time.process_time() - cpu < LEAST_SECONDS and time.perf_counter() - wall < 1:
        work()
        count += 1
    return min(time.perf_counter() - wall, time.process_time() - cpu) / max(count, 1)


def time_transform(config: dict[str, Any], shape: Shape) -> TransformCost:
    model = build_model(config, shape)
    noise = np.random.default_rng(0).standard_normal((32, shape.n_chans, shape.n_times), np.float32)
    if (first := model.transform(head := noise[:2])) is head:
        return TransformCost("", 0, 0)
    seconds = seconds_of(lambda: model.transform(noise)) / len(noise)
    return TransformCost(f"{first.shape} {first.sum()}", seconds, first[0].nbytes)


def epoch_of(lesson: Lesson) -> tuple[int, Examples]:
    """How many trials an epoch has, and a batch to time."""
    train, size, rng = lesson.train, lesson.settings.batch_size, np.random.default_rng(0)
    batches = [rng.permutation(len(train))]
    if lesson.settings.balanced:
        batches = list(balanced_batches(train, size, rng))
        size = len(batches[0])
    positions = rng.permutation(batches[0])[: min(size, LARGEST_BATCH)]
    return sum(map(len, batches)), train.take(positions)


def time_fit(config: dict[str, Any], task: Task) -> FitCost:
    """Of a classical model, from the time that it takes on two numbers of the training trials."""
    model = build_model(config, task.shape)
    assert isinstance(model, Classical)
    # The classes take turns, so that any first part holds them all.
    shuffled = task.train.take(np.random.default_rng(0).permutation(len(task.train)))
    turns = np.empty(len(shuffled))
    for label in np.unique(shuffled.labels):
        members = np.flatnonzero(shuffled.labels == label)
        turns[members] = np.arange(len(members)) / len(members)
    sample = shuffled.take(np.argsort(turns, kind="stable")[:LARGEST_FIT])
    inputs = sample.transformed(model.transform).inputs()
    share = len(task.validation) / len(task.train)

    def fit(count: int) -> None:
        sizes = count, max(round(share * count), 1)
        train, validation = ((inputs[:size], sample.labels[:size]) for size in sizes)
        model.fit(train, validation)

    fit(min(len(sample), 60))  # imports what it needs
    seconds, fixed = seconds_of(lambda: fit(len(sample))), 0.0
    n_bytes = sum(array.nbytes for array in model.arrays().values())
    if len(sample) < len(task.train):
        third = seconds_of(lambda: fit(len(sample) // 3))
        fixed = float(np.clip((3 * third - seconds) / 2, 0, 0.9 * seconds))
    return FitCost(fixed, seconds - fixed, len(sample), n_bytes)
