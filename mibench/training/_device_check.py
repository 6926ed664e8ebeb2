"""Trains one small fold on each device, and compares the predictions with the CPU's."""

from dataclasses import dataclass
from typing import cast

import numpy as np
import torch

from mibench.models.base import Network
from mibench.models.build import build_model
from mibench.settings import Method
from mibench.training._devices import cuda_devices, describe_device, fault_of
from mibench.training.augment import Augmenter
from mibench.training.environment import fold_environment, seeded
from mibench.training.fit import fit_network
from mibench.training.task import Task

# Devices must differ by rounding alone. MIN2Net has no dropout, which each would draw differently,
# and Adadelta, unlike Adam, does not turn the rounding of a zero gradient into a whole step. The
# triplet loss is off, since rounding changes which triplets it picks.
STUDY = """model=min2net dataset=simulated dataset.n_subjects=1 dataset.n_trials=60 dataset.effect=1
preprocess.channels=[C3,Cz,C4] preprocess.tmin=0.5 preprocess.tmax=1.5 trainer.optimizer=adadelta
trainer.lr=1 trainer.schedule=constant trainer.monitor=last trainer.max_epochs=5 loss.beta2=0"""
TOLERANCE = 0.02  # in a probability; recent NVIDIA GPUs convolve with only 10 bits of mantissa


@dataclass(frozen=True)
class DeviceCheck:
    device: str
    verdict: str
    loss: float | None = None  # in the last epoch's validation
    difference: float | None = None  # the largest from the CPU's probabilities
    error: str | None = None


def compare_devices(method: Method, task: Task) -> list[DeviceCheck]:
    """A check of the CPU, and then of each GPU that PyTorch sees."""
    loss, expected = _train(method, task, torch.device("cpu"))
    gpus = cuda_devices() + ([torch.device("mps")] if torch.backends.mps.is_available() else [])
    checks = [_compare(method, task, gpu, expected) for gpu in gpus]
    return [DeviceCheck("cpu", "trains", loss), *checks]


def _compare(method: Method, task: Task, gpu: torch.device, expected: np.ndarray) -> DeviceCheck:
    name, remedy = describe_device(gpu), "Set trainer.accelerator=cpu, and report this output."
    if gpu.type == "cuda" and fault_of(gpu):
        return DeviceCheck(name, "cannot be used")
    try:
        loss, found = _train(method, task, gpu)
    except Exception as error:  # the other devices are still checked
        return DeviceCheck(name, "fails", error=f"Training fails with {error!r}. {remedy}")
    difference = float(np.abs(found - expected).max())
    if difference <= TOLERANCE:
        return DeviceCheck(name, "agrees with the CPU", loss, difference)
    problem = f"Its predictions differ from the CPU's by more than rounding explains. {remedy}"
    return DeviceCheck(name, "differs from the CPU", loss, difference, problem)


def _train(method: Method, task: Task, device: torch.device) -> tuple[float, np.ndarray]:
    """The last validation loss, and the probabilities of the validation trials."""
    with fold_environment(1), seeded(0):
        network = cast(Network, build_model(method.model, task.shape))
        augmenter = Augmenter(method.augment, task.shape, task.classes)
        labelled, settings = (task.train, task.validation), (method.trainer, method.loss)
        history = fit_network(network, *labelled, *settings, augmenter, 0, device=device)
        return history[-1]["val_loss"], network.predict_proba(task.validation.inputs())
