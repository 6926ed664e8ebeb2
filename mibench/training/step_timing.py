"""What a network's step takes on this machine's CPU."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch

from mibench.models.base import Network
from mibench.models.build import build_model
from mibench.settings import Method
from mibench.training.augment import Augmenter
from mibench.training.batches import TrainingBatches
from mibench.training.examples import Examples, session_batches
from mibench.training.fit import make_rule
from mibench.training.lessons import Lesson
from mibench.training.optimizers import make_optimizer
from mibench.training.task import Task
from mibench.training.timing import seconds_of

LIGHTNING_SECONDS = 5e-4  # a step


@dataclass(frozen=True)
class StepCost:
    train: float  # seconds a trial
    validate: float
    memory: float  # bytes of a step's tensors, the weights and the optimizer's state
    n_bytes: int  # of the saved weights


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
