"""One stage of training one network, under Lightning."""

import logging
import signal
import threading
import warnings

import lightning.pytorch as lightning
import numpy as np
import torch
from lightning.pytorch.plugins.environments import LightningEnvironment
from torch import nn

from mibench.errors import MibenchError
from mibench.losses.weighting import RULES, Fixed
from mibench.models.base import Network
from mibench.settings import Loss, Trainer
from mibench.training.augment import Augmenter
from mibench.training.batches import TrainingBatches, validation_batches
from mibench.training.examples import Examples
from mibench.training.selection import Selection

for _name in ("lightning", "lightning.pytorch", "lightning.fabric"):
    logging.getLogger(_name).setLevel(logging.ERROR)


def make_rule(network: Network, loss: Loss) -> Fixed:
    """The weighting of those of the network's losses whose weight is not zero."""
    names = [name for name in network.loss_names if loss.weights[name] > 0]
    if loss.rule != "fixed" and len(names) < 2:
        raise MibenchError(
            f"loss={loss.rule} balances several losses, and this model has one. Use loss=fixed, "
            "or a model such as min2net or fbmsnet."
        )
    if loss.rule in ("alphagrad", "adamt") and network.shared_weight is None:
        raise MibenchError(
            f"loss={loss.rule} needs a latent layer that all losses share. Set "
            "model.latent_layer=true, or give your network a `shared_weight`."
        )
    return RULES[loss.rule](loss, names)


def pick_device(settings: Trainer) -> str:
    if settings.accelerator == "cuda" and not torch.cuda.is_available():
        raise MibenchError("PyTorch sees no CUDA device. Set trainer.accelerator=auto.")
    return "cuda" if settings.accelerator != "cpu" and torch.cuda.is_available() else "cpu"


def fit_network(
    network: Network,
    train: Examples,
    validation: Examples,
    settings: Trainer,
    loss: Loss,
    augmenter: Augmenter,
    seed: int,
    *,
    fresh: bool = True,
    head_only: bool = False,
) -> list[dict[str, float]]:
    """Train in place, ending on the weights that validation chose. Returns a row an epoch."""
    batches = TrainingBatches(train, settings, network.transform, augmenter, seed)
    if fresh and type(network).calibrate is not Network.calibrate:
        prepared = train.transformed(network.transform) if augmenter.active else batches.examples
        network.calibrate(prepared.store, prepared.rows)
    device = pick_device(settings)
    network.to(device).train()
    if loss.class_weights:
        counts = np.bincount(train.labels).clip(min=1)
        weights = len(train) / (len(counts) * counts)
        network.class_weights = torch.tensor(weights, dtype=torch.float32, device=device)
    frozen = _freeze_all_but_head(network) if head_only else []
    network.prepare_training(make_rule(network, loss), _optimizer(network, settings))
    held_out = validation_batches(validation.transformed(network.transform), settings.batch_size)
    selection = Selection(network, held_out, settings)
    _run(network, batches, selection, device, settings.max_epochs)
    selection.restore()
    for parameter in frozen:
        parameter.requires_grad = True
    return selection.history


def _freeze_all_but_head(network: Network) -> list[nn.Parameter]:
    head = set(network.final_layer.parameters())
    frozen = [each for each in network.parameters() if each.requires_grad and each not in head]
    for parameter in frozen:
        parameter.requires_grad = False
    for module in network.modules():
        if hasattr(module, "running_mean"):
            module.eval()
    return frozen


def _optimizer(network: Network, settings: Trainer) -> torch.optim.Optimizer:
    parameters = [each for each in network.parameters() if each.requires_grad]
    if settings.optimizer == "adadelta":
        return torch.optim.Adadelta(parameters, settings.lr, weight_decay=settings.weight_decay)
    adam = torch.optim.AdamW if settings.optimizer == "adamw" else torch.optim.Adam
    return adam(parameters, settings.lr, weight_decay=settings.weight_decay, fused=True)


class _KeepSignals(lightning.Callback):
    """Undoes Lightning's handlers, which exit with status 0 on SIGTERM and then ignore Ctrl-C."""

    def __init__(self) -> None:
        self.handlers = {each: signal.getsignal(each) for each in (signal.SIGINT, signal.SIGTERM)}

    def on_train_start(self, *_: object) -> None:
        self.restore()

    def restore(self) -> None:
        if threading.current_thread() is threading.main_thread():
            for number, handler in self.handlers.items():
                if handler is not None:
                    signal.signal(number, handler)


def _run(
    network: Network, batches: TrainingBatches, selection: Selection, device: str, max_epochs: int
) -> None:
    signals = _KeepSignals()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="lightning")
        trainer = lightning.Trainer(
            accelerator=device,
            devices=1,
            max_epochs=max_epochs,
            callbacks=[selection, signals],
            barebones=True,
            deterministic="warn" if device == "cuda" else None,
            plugins=[LightningEnvironment()],  # a fold is one process, on a cluster too
        )
        try:
            trainer.fit(network, batches)
        except SystemExit:
            raise KeyboardInterrupt from None
        finally:
            signals.restore()
    network.trainer = None
