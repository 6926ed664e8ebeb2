"""One stage of training one network, under Lightning."""

import logging
import signal
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import lightning.pytorch as lightning
import numpy as np
import torch
from lightning.pytorch.callbacks import ModelCheckpoint, ProgressBar
from lightning.pytorch.plugins.environments import LightningEnvironment

from mibench.data.sessions import by_session
from mibench.errors import MibenchError
from mibench.layers import constrain
from mibench.layers.form import plain_form
from mibench.losses.weighting import RULES, Fixed
from mibench.models.base import Network
from mibench.settings import Loss, Trainer
from mibench.training.augment import Augmenter
from mibench.training.batches import (
    SessionBatches,
    TrainingBatches,
    ValidationBatches,
    validation_batches,
)
from mibench.training.devices import claim_device, pick_device
from mibench.training.examples import Examples
from mibench.training.extensions import is_extended, make_callbacks, make_logger, steps_itself
from mibench.training.optimizers import make_optimizer
from mibench.training.resume import Resume, random_state, set_random_state
from mibench.training.selection import Selection
from mibench.training.workspace import Stage, Workspace

__all__ = ["fit_network", "make_rule", "pick_device"]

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
    if loss.compares_gradients and network.shared_weight is None:
        raise MibenchError(
            f"loss={loss.rule} needs a latent layer that all losses share. Set "
            "model.latent_layer=true, or give your network a `shared_weight`."
        )
    return RULES[loss.rule](loss, names)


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
    n_classes: int = 0,
    stage: Stage | None = None,
) -> list[dict[str, float]]:
    """Train in place, ending on the weights that validation chose. Returns a row an epoch.

    What `stage` has saved is not trained again. Give `n_classes` if `train` may lack a class.
    """
    stage, device = stage or Stage(Workspace()), claim_device(settings)
    if network.adapts_to_sessions:
        train, validation = (replace(each, domains=each.sessions) for each in (train, validation))
    batching = SessionBatches if network.adapts_to_sessions else TrainingBatches
    batches = batching(train, settings, network.transform, augmenter, seed)
    if fresh and type(network).calibrate is not Network.calibrate:
        prepared = train.transformed(network.transform) if augmenter.active else batches.examples
        network.calibrate(prepared.store, prepared.rows)
    if finished := stage.recall().get("finished"):
        network.load_arrays(finished["arrays"])
        set_random_state(finished["random"], device)
        return finished["history"]

    network.to(device).train()
    if loss.class_weights:
        counts = np.bincount(train.labels, minlength=n_classes).clip(min=1)
        weights = len(train) / (len(counts) * counts)
        network.class_weights = torch.tensor(weights, dtype=torch.float32, device=device)
    if head_only and loss.compares_gradients:  # at a layer that is frozen now
        loss = loss.model_copy(update={"rule": "fixed"})
    held_out = []
    if len(validation):
        validation = validation.transformed(network.transform)
        if network.adapts_to_sessions:
            held_out = [validation.take(own) for own in by_session(validation.sessions)]
        else:
            held_out = validation_batches(validation, settings.batch_size)
    with _frozen_but_head(network, head_only), plain_form(network, settings.precision != "32"):
        automatic = is_extended(network, settings) and not steps_itself(network)
        network.prepare_training(make_rule(network, loss), make_optimizer(network, settings))
        network.automatic_optimization = automatic
        selection = Selection(network, held_out, settings)
        _run(network, batches, selection, stage, device)
    selection.restore()
    result = {"arrays": network.arrays(), "random": random_state(device)}
    stage.keep({"finished": result | {"history": selection.history}})
    return selection.history


@contextmanager
def _frozen_but_head(network: Network, wanted: bool) -> Iterator[None]:
    frozen = []
    if wanted:
        head = set(network.final_layer.parameters())
        frozen = [each for each in network.parameters() if each.requires_grad and each not in head]
        for module in network.modules():
            if hasattr(module, "running_mean"):
                module.eval()
    for parameter in frozen:
        parameter.requires_grad = False
    yield
    for parameter in frozen:
        parameter.requires_grad = True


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


class _AfterStep(lightning.Callback):
    """Completes a step that Lightning or the network's own `training_step` took."""

    def on_train_batch_end(self, _: Any, network: Any, outputs: Any, *__: Any) -> None:
        if outputs and "loss" in outputs:
            network.returned_losses.append(outputs["loss"].float())
        elif network.objective is not None:
            network.descend(network.objective)  # an override called ours, and returned nothing
        network.objective = None
        constrain(network.limited)


def _run(
    network: Network,
    batches: TrainingBatches,
    selection: Selection,
    stage: Stage,
    device: torch.device,
) -> None:
    settings, signals = selection.settings, _KeepSignals()
    resume = Resume(stage, selection, batches)
    callbacks: list[lightning.Callback] = [selection, resume, signals]
    if is_extended(network, settings):
        callbacks += [_AfterStep(), *make_callbacks(settings)]
        held_out = ValidationBatches(selection.validation) if selection.validation else None
        options: dict[str, Any] = {
            "logger": make_logger(settings, stage.logs) or False,
            "default_root_dir": stage.logs,
            "log_every_n_steps": min(len(batches), 50),
            "precision": settings.precision,
            "gradient_clip_val": settings.gradient_clip_val,
            "enable_checkpointing": any(isinstance(each, ModelCheckpoint) for each in callbacks),
            "enable_progress_bar": any(isinstance(each, ProgressBar) for each in callbacks),
            "enable_model_summary": False,
            "num_sanity_val_steps": 0,
            "limit_val_batches": 1.0 if held_out else 0,
        }
    else:
        # The same steps, without the cost of Lightning's logging, closures and validation loop.
        held_out, options = None, {"barebones": True}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="lightning")
        trainer = lightning.Trainer(
            accelerator=device.type,
            devices=[device.index] if device.type == "cuda" else 1,
            min_epochs=settings.min_epochs,
            max_epochs=settings.max_epochs,
            callbacks=callbacks,
            deterministic="warn" if device.type == "cuda" else None,
            plugins=[LightningEnvironment(), resume.handover],  # one process, on a cluster too
            **options,
        )
        try:
            trainer.fit(network, batches, held_out, ckpt_path=resume.ckpt_path)
        except SystemExit as error:
            if error.code and not isinstance(error.__context__, KeyboardInterrupt):
                raise  # not Lightning's: submitit asks to be requeued by its exit status
            raise KeyboardInterrupt from None
        finally:
            signals.restore()
    network.trainer = None
