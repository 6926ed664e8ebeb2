"""Saving a stage between two epochs, and taking it up there."""

# ruff: noqa: NPY002
import random
import time
from typing import Any

import lightning.pytorch as lightning
import numpy as np
import torch
from lightning.pytorch.plugins.io import TorchCheckpointIO

from mibench.models.base import Network
from mibench.training.batches import TrainingBatches
from mibench.training.selection import EpochSelector
from mibench.training.workspace import Record, StageStore

_IN_MEMORY = "mibench-state"


def random_state(device: torch.device) -> dict[str, Any]:
    state = {
        "python": random.getstate(),
        "numpy": np.random.get_state(),
        "cpu": torch.get_rng_state(),
    }
    if device.type != "cpu":
        state[device.type] = torch.get_device_module(device).get_rng_state(device)
    return state


def set_random_state(state: dict[str, Any], device: torch.device) -> None:
    random.setstate(state["python"])
    np.random.set_state(state["numpy"])
    torch.set_rng_state(state["cpu"])
    if device.type != "cpu" and device.type in state:
        torch.get_device_module(device).set_rng_state(state[device.type], device)


class _Handover(TorchCheckpointIO):
    """Passes one checkpoint to and from Lightning in memory, as its files are pickles."""

    checkpoint: dict[str, Any]

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, *args: Any, **kw: Any) -> None:
        if str(path) == _IN_MEMORY:
            self.checkpoint = checkpoint
        else:
            super().save_checkpoint(checkpoint, path, *args, **kw)

    def load_checkpoint(self, path: Any, *args: Any, **kw: Any) -> dict[str, Any]:
        if str(path) == _IN_MEMORY:
            return self.checkpoint
        return super().load_checkpoint(path, *args, **kw)


class Resume(lightning.Callback):
    """Reports the progress, and saves when it is due. It must precede users' callbacks.

    It saves as an epoch starts, since only then have all schedulers and hooks seen the one before.
    """

    def __init__(
        self, stage: StageStore, selection: EpochSelector, batches: TrainingBatches
    ) -> None:
        self.stage, self.selection, self.batches = stage, selection, batches
        self.saved: Record | None = stage.recall().get("unfinished")
        self.handover = _Handover()
        self.ckpt_path = None
        if self.saved:
            self.handover.checkpoint, self.ckpt_path = self.saved["lightning"], _IN_MEMORY
        self.starts: list[float] = []  # of the epochs in this process
        self.networks = [each for each in selection.network.modules() if isinstance(each, Network)]

    def on_fit_start(self, trainer: lightning.Trainer, _: lightning.LightningModule) -> None:
        if self.saved:
            trainer.fit_loop.load_state_dict(self.saved["loop"])
            trainer.fit_loop.restarting = False  # or Lightning would finish the last epoch again

    def on_train_epoch_start(
        self, trainer: lightning.Trainer, network: lightning.LightningModule
    ) -> None:
        workspace = self.stage.workspace
        if self.saved:
            self._restore(self.saved, trainer, network)
            self.saved = None
        elif self.selection.history and workspace.save_is_due:
            self.stage.keep({"unfinished": self._state(trainer, network)})
        history = self.selection.history
        self._set_progress(len(history))
        self.starts.append(time.monotonic())
        n_timed = len(self.starts) - 1
        workspace.report(
            stage=self.stage.name,
            epoch=len(history),
            max_epochs=trainer.max_epochs,
            val_accuracy=history[-1].get("val_accuracy") if history else None,
            seconds_per_epoch=(self.starts[-1] - self.starts[0]) / n_timed if n_timed else None,
        )

    def on_train_batch_end(self, _: Any, __: Any, ___: Any, batch: Any, batch_idx: int) -> None:
        self._set_progress(len(self.selection.history) + (batch_idx + 1) / len(self.batches))

    def _set_progress(self, n_epochs: float) -> None:
        for network in self.networks:  # a module's own __setattr__ is slow
            vars(network)["training_progress"] = n_epochs / self.selection.settings.max_epochs

    def _state(self, trainer: lightning.Trainer, network: lightning.LightningModule) -> Record:
        trainer.save_checkpoint(_IN_MEMORY, weights_only=False)
        checkpoint = self.handover.checkpoint
        for key in ("hyper_parameters", "hparams_type"):  # the config makes them again
            checkpoint.pop(key, None)
        return {
            "loop": checkpoint.pop("loops")["fit_loop"],
            "lightning": checkpoint,
            "selection": self.selection.state(),
            "metrics": dict(trainer.callback_metrics),
            "should_stop": trainer.should_stop,
            "training": [module.training for module in network.modules()],
            "trainable": [parameter.requires_grad for parameter in network.parameters()],
            "random": random_state(network.device),
        }

    def _restore(
        self, saved: Record, trainer: lightning.Trainer, network: lightning.LightningModule
    ) -> None:
        """What Lightning's checkpoint leaves out."""
        self.selection.load(saved["selection"])
        self.batches.epoch = len(self.selection.history)
        trainer.callback_metrics.update(saved["metrics"])
        trainer.should_stop = saved["should_stop"]
        for module, training in zip(network.modules(), saved["training"], strict=True):
            module.training = training
        for parameter, trainable in zip(network.parameters(), saved["trainable"], strict=True):
            parameter.requires_grad = trainable
        set_random_state(saved["random"], network.device)
