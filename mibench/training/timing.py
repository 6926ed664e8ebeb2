"""What training a model takes on this machine's CPU, from a few steps or small fits."""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch

from mibench.models.base import Network
from mibench.models.build import Shape, build_model
from mibench.settings import Method
from mibench.training.augment import Augmenter
from mibench.training.batches import TrainingBatches
from mibench.training.examples import Examples, balanced_batches, session_batches
from mibench.training.fit import make_rule
from mibench.training.member import Lesson
from mibench.training.optimizers import make_optimizer
from mibench.training.task import Task

LARGEST_BATCH = 160  # a larger one is timed at this size, to spare memory
LARGEST_FIT = 450  # trials; a classical model's time on more is extrapolated
LEAST_SECONDS = 0.15  # quicker work is repeated for so long
LIGHTNING_SECONDS = 5e-4  # a step


@dataclass(frozen=True)
class TransformCost:
    name: str  # equal for transforms that give the same, and so share their cache
    seconds: float  # a trial
    n_bytes: int  # a trial; 0 if it changes nothing


@dataclass(frozen=True)
class StepCost:
    train: float  # seconds a trial
    validate: float
    memory: float  # bytes of a step's tensors, the weights and the optimizer's state
    n_bytes: int  # of the saved weights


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


def time_steps(
    method: Method, config: dict[str, Any], task: Task, lesson: Lesson, sample: Examples
) -> StepCost:
    """Of a network's steps on the batch `sample`, with its gathering and augmentation."""
    network, loss = build_model(config, task.shape), method.loss
    assert isinstance(network, Network)
    if network.adapts_to_sessions:
        pieces = session_batches(lesson.train, len(sample), np.random.default_rng(0))
        sample = lesson.train.take(pieces[0])
        sample = replace(sample, domains=sample.sessions)
    if lesson.head_only:
        network.requires_grad_(False).final_layer.requires_grad_(True)
        loss = loss.model_copy(update={"rule": "fixed"})
    prepared = sample.transformed(network.transform)
    network.calibrate(prepared.store, prepared.rows)
    settings = lesson.settings.model_copy(update={"balanced": False, "batch_size": len(sample) + 1})
    augmenter = Augmenter(method.augment, task.shape, task.classes)
    batches = TrainingBatches(sample, settings, network.transform, augmenter, 0)
    network.train().prepare_training(make_rule(network, loss), make_optimizer(network, settings))
    held: dict[int, int] = {}

    def step() -> None:
        # Ours, since a subclass's own may need a Lightning trainer.
        Network.training_step(network, next(iter(batches)))

    def hold(tensor: torch.Tensor) -> torch.Tensor:
        held[tensor.untyped_storage().data_ptr()] = tensor.untyped_storage().nbytes()
        return tensor

    with torch.autograd.graph.saved_tensors_hooks(hold, lambda tensor: tensor):
        step()  # which also warms up
    train, batch = seconds_of(step) + LIGHTNING_SECONDS, next(iter(batches))
    network.eval()
    with torch.no_grad():
        network.losses(batch, network.rule.names)  # as above: a layer may compile at first
        validate = seconds_of(lambda: network.losses(batch, network.rule.names))
    n_bytes = sum(array.nbytes for array in network.arrays().values())
    # Gradients take about as much as what was saved for them. Weights also have Adam's moments.
    scale = max(min(lesson.settings.batch_size, len(lesson.train)) / len(sample), 1)
    memory = 2 * scale * sum(held.values()) + (5 + settings.average_epochs) * n_bytes
    return StepCost(train / len(sample), validate / len(sample), memory, n_bytes)


def time_fit(config: dict[str, Any], task: Task) -> FitCost:
    """Of a classical model, from the time that it takes on two numbers of the training trials."""
    model = build_model(config, task.shape)
    assert not isinstance(model, Network)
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
