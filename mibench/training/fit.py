"""Trains one network through its stages, under Lightning."""

import hashlib
import logging
import os
import signal
import threading
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from dataclasses import asdict, dataclass, replace
from typing import Any, cast

import lightning.pytorch as lightning
import numpy as np
import torch
from filelock import FileLock
from lightning.pytorch.callbacks import ModelCheckpoint, ProgressBar
from lightning.pytorch.plugins.environments import LightningEnvironment

from mibench.data.align import FEWEST_TO_ALIGN
from mibench.data.cache import mark_used
from mibench.data.trials import by_session
from mibench.errors import MibenchError
from mibench.layers import constrain
from mibench.layers.form import plain_form
from mibench.losses.weighting import RULES, Fixed
from mibench.models.base import Batch, Network
from mibench.models.build import build_model, given_weights, model_class_of
from mibench.models.construction import TARGET
from mibench.settings import Loss, Method, Trainer
from mibench.storage import digest
from mibench.training._devices import claim_device
from mibench.training._feed import as_batch, kept_on
from mibench.training._plan import Stage, stages_of
from mibench.training._skipped_steps import SkippedSteps
from mibench.training.augment import Augmenter
from mibench.training.batches import (
    SessionBatches,
    TrainingBatches,
    counts_subjects,
    unlabelled_for,
    validation_batches,
    with_domains_for,
)
from mibench.training.extensions import (
    Habits,
    hook_notes,
    is_extended,
    make_callbacks,
    make_logger,
    steps_itself,
    transform_notes,
)
from mibench.training.resume import Resume, random_state, set_random_state
from mibench.training.selection import EpochSelector, make_optimizer
from mibench.training.state_file import DAMAGED, read_state, write_state
from mibench.training.task import Examples, Task
from mibench.training.transforms import StudyCache
from mibench.training.weights import load_weights
from mibench.training.workspace import StageStore, Workspace

for _name in ("lightning", "lightning.pytorch", "lightning.fabric"):
    logging.getLogger(_name).setLevel(logging.ERROR)
log = logging.getLogger(__name__)

_CUBLAS_WORKSPACE = "CUBLAS_WORKSPACE_CONFIG"


@dataclass(frozen=True)
class NetworkTrainer:
    """Checks one network, and trains it through its stages."""

    network: Network
    method: Method
    config: dict[str, Any]  # the network's
    task: Task
    seed: int = 0  # of the batches

    @property
    def has_weights(self) -> bool:
        return given_weights(self.config) is not None

    def check(self) -> list[str]:
        """Refuse settings that this network cannot train with. Returns notes."""
        network, trainer = self.network, self.method.trainer
        names = make_rule(network, self.method.loss).names
        self._declare_backward()
        if trainer.gradient_clip_val and steps_itself(network):
            raise MibenchError(
                f"{type(network).__name__} uses manual optimisation, so trainer.gradient_clip_val "
                "is unused. Leave that setting out, and call self.clip_gradients in training_step."
            )
        has_float64 = any(array.dtype == float for array in network.arrays().values())
        if trainer.accelerator == "mps" and has_float64:
            raise MibenchError(
                f"{type(network).__name__} computes in float64, which an Apple GPU (mps) lacks. "
                "Set trainer.accelerator=cpu."
            )
        notes = hook_notes(model_class_of(self.config))
        if network.trains_on_unlabelled and not self.task.unlabelled:
            notes.append(
                f"There are no test signals for {type(network).__name__} to adapt to, so it trains "
                "on the labelled trials alone."
            )
        if counts_subjects(network) and self.task.shape.n_train_subjects < 2:
            notes.append(
                f"{type(network).__name__} takes n_train_subjects, but this protocol trains on one "
                "subject. A loss that compares subjects needs several, as under protocol=loso."
            )
        if self.has_weights:
            notes += load_weights(network, self.config, self.method, self.task)
        return notes + self._try_batch(names)

    def _declare_backward(self) -> None:
        """A `training_step` that calls backward optimises by hand, even if it does not say so."""
        network = self.network
        if network.overrides("training_step") and network.automatic_optimization:
            seen = observe(self.method, self.config, self.task)
            network.automatic_optimization = not seen.calls_backward

    @torch.no_grad()
    def _try_batch(self, names: list[str]) -> list[str]:
        """Refuse a loss of `names` that the network does not return. Returns notes."""
        network, notes = self.network.eval(), []
        few = with_domains_for(network, self.task.train.take(slice(4)))
        few = few.transformed(network.transform)
        batch = as_batch(few.inputs(), few.labels, few.domains)
        if network.trains_on_unlabelled:
            batch = batch.with_unlabelled(batch.inputs)  # any inputs will do
        works, returned = False, None
        # It may need training's set-up, and a fold reports any fault.
        with suppress(Exception), warnings.catch_warnings(action="ignore"):
            notes = transform_notes(network, batch.inputs)
            if type(network).losses is not Network.losses or names != ["classification"]:
                returned, works = network.losses(batch, names), True
        if works:
            notes += check_losses(network, returned, names)
        if works and network.trains_on_unlabelled:
            cause = "where batch.unlabelled is None. Return 0 for a term that needs it"
            self._try_validation(Batch(*batch), names, cause)
        if works and counts_subjects(network) and not network.adapts_to_sessions:
            cause = "where batch.domains is -1 for a new subject. Use self.subject_loss"
            if (self.task.validation.subjects == TARGET).any():
                domains = torch.full_like(batch.domains, TARGET)
                self._try_validation(Batch(*batch[:2], domains), names, cause)
        return notes

    def _try_validation(self, batch: Batch, names: list[str], cause: str) -> None:
        try:
            returned = self.network.losses(batch, names)[1]
            torch.stack([returned[name] for name in names])
        except Exception as error:
            raise MibenchError(
                f"{type(self.network).__name__}.losses fails with {error!r} in validation, {cause}."
            ) from error

    def run(self, pretrained: bool, place: StageStore) -> list[dict[str, Any]]:
        """Train in place. Returns a row an epoch."""
        network, method, task = self.network, self.method, self.task
        if self.has_weights and not pretrained:
            load_weights(network, self.config, method, task, place.member)
        history: list[dict[str, Any]] = []
        self._declare_backward()
        for stage in stages_of(method, task, pretrained, self.has_weights):
            store = replace(place, name=stage.name)
            with self._sharing(stage, store):
                rows = fit_network(
                    network,
                    stage.train,
                    stage.validation,
                    stage.settings,
                    method.loss,
                    Augmenter(method.augment, task.shape, task.classes),
                    self.seed + len(history),
                    fresh=not (history or pretrained or self.has_weights),
                    head_only=stage.head_only,
                    n_classes=task.shape.n_classes,
                    stage=store,
                    unlabelled=task.unlabelled,
                )
            history += [{"stage": stage.name, **row} for row in rows]
        if network.adapts_to_sessions and history:
            self._keep_statistics()
        network.finish()
        return history

    def _sharing(self, stage: Stage, store: StageStore) -> AbstractContextManager[None]:
        method, task = self.method, self.task
        if not (stage.is_shared and task.cache):
            return nullcontext()
        sections = [each.digested() for each in (stage.settings, method.loss, method.augment)]
        settings = [self.config, sections, stage.head_only, asdict(task.shape), task.classes]
        arrays = [np.array(self.seed), *self.network.arrays().values()]
        for each in (stage.train, stage.validation):
            arrays += [task.cache.content[each.rows], each.labels, each.domains, each.sessions]
        if unlabelled := unlabelled_for(self.network, task.unlabelled):
            arrays.append(task.cache.content[unlabelled.rows])
        return shared_stage(store, task.cache, settings, arrays)

    def _keep_statistics(self) -> None:
        """Of the target's training trials, or of everyone's if those are too few."""
        typical = self.task.train.take(self.task.train.domains == TARGET)
        if len(typical) < FEWEST_TO_ALIGN:
            typical = self.task.train
        typical = typical.transformed(self.network.transform)
        self.network.keep_statistics(typical.store, typical.rows)


def observe(method: Method, config: dict[str, Any], task: Task) -> Habits:
    """Begin to train a new network of `config`, to see what its own hooks do."""
    habits, hooks = Habits(), ("training_step", "configure_optimizers")
    model_class = model_class_of(config)
    if not (issubclass(model_class, Network) and any(map(model_class.overrides, hooks))):
        return habits
    plain = {"accelerator": "cpu", "precision": "32", "gradient_clip_val": None, "logger": None}
    settings = method.trainer.model_copy(update=plain | {"callbacks": [], "max_epochs": 1})
    augmenter = Augmenter(method.augment, task.shape, task.classes)
    # Nothing is drawn on a GPU, so its generator is left alone. A fold reports any fault.
    state = random_state(cpu := torch.device("cpu"))
    with suppress(Exception), warnings.catch_warnings(action="ignore"):
        network = cast(Network, build_model(config, task.shape))
        habits.watch(network)
        labelled, loss = (task.train, task.validation), method.loss
        fit_network(network, *labelled, settings, loss, augmenter, 0, unlabelled=task.unlabelled)
    set_random_state(state, cpu)
    return habits


def check_losses(network: Network, returned: Any, names: Sequence[str]) -> list[str]:
    """Refuse what `network.losses` returned unless it has a number for each name. Returns notes."""
    own = type(network).__name__
    if not (isinstance(returned, tuple | list) and isinstance(returned[-1], Mapping)):
        raise MibenchError(f"{own}.losses must return a pair. End it with `return logits, losses`.")
    for name in names:
        if name not in returned[1]:
            raise MibenchError(
                f'{own}.loss_names has "{name}", which its `losses` does not return. Return it '
                "under that name, or remove it from loss_names."
            )
        if not torch.is_tensor(loss := returned[1][name]) or loss.ndim:
            raise MibenchError(f'{own}: "{name}" is not a scalar tensor. Take its mean or its sum.')
    return [
        f'{own}.losses returns "{name}", which is not in its loss_names and so is not trained. Add '
        "it to loss_names."
        for name in returned[1]
        if name not in network.loss_names
    ]


def make_rule(network: Network, loss: Loss) -> Fixed:
    """The weighting of those of the network's losses whose weight is not zero."""
    names = [name for name in network.loss_names if loss.weights.get(name, 1.0) > 0]
    if taken := [name for name in names if name in ("loss", "accuracy")]:
        raise MibenchError(
            f'{type(network).__name__} has a loss named "{taken[0]}", but val_{taken[0]} is '
            "mibench's own score. Give the loss another name."
        )
    if loss.rule != "fixed" and len(names) < 2:
        raise MibenchError(
            f"loss={loss.rule} balances several losses, and this model has one. Use loss=fixed, "
            "or a model such as min2net or fbmsnet."
        )
    if loss.rule == "gradapprox" and network.trains_on_unlabelled:
        raise MibenchError(
            "loss=gradapprox weights each loss by its value in validation, where "
            f"{type(network).__name__} gets no unlabelled trials. Use loss=fixed."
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
    stage: StageStore | None = None,
    unlabelled: Examples | None = None,
    device: torch.device | None = None,
) -> list[dict[str, float]]:
    """Train in place, ending on the weights that validation chose. Returns a row an epoch.

    What `stage` has saved is not trained again. Give `n_classes` if `train` may lack a class.
    A `device` takes the place of the one that `settings` would choose.
    """
    stage, device = stage or StageStore(Workspace()), device or claim_device(settings)
    train, validation = (with_domains_for(network, each) for each in (train, validation))
    unlabelled = unlabelled_for(network, unlabelled)
    batching = SessionBatches if network.adapts_to_sessions else TrainingBatches
    batches = batching(train, settings, network.transform, augmenter, seed, unlabelled)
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
        selection = EpochSelector(network, held_out, settings)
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


@contextmanager
def _restored_determinism() -> Iterator[None]:
    """Undoes Lightning's `deterministic`, which it sets for the whole process."""
    mode, benchmark = torch.get_deterministic_debug_mode(), torch.backends.cudnn.benchmark
    workspace = os.environ.get(_CUBLAS_WORKSPACE)
    try:
        yield
    finally:
        if torch.get_deterministic_debug_mode() != mode:  # setting it imports PyTorch's compiler
            torch.use_deterministic_algorithms(mode > 0, warn_only=mode == 1)
        torch.backends.cudnn.benchmark = benchmark
        if workspace is None:
            os.environ.pop(_CUBLAS_WORKSPACE, None)
        else:
            os.environ[_CUBLAS_WORKSPACE] = workspace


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
    selection: EpochSelector,
    stage: StageStore,
    device: torch.device,
) -> None:
    settings, signals = selection.settings, _KeepSignals()
    resume = Resume(stage, selection, batches)
    callbacks: list[lightning.Callback] = [selection, resume, signals]
    # The bare loop takes the same steps, without Lightning's logging, closures and validation.
    held_out, logger = None, None
    feeds = [*batches.feeds, selection.held_out.feed] if selection.held_out else batches.feeds
    if selection.is_extended:
        callbacks += [_AfterStep(), SkippedSteps(), *make_callbacks(settings)]
        held_out, logger = selection.held_out, make_logger(settings, stage.logs)
    with warnings.catch_warnings(), _restored_determinism(), kept_on(device, feeds):
        warnings.filterwarnings("ignore", module="lightning")
        trainer = lightning.Trainer(
            accelerator=device.type,
            devices=[device.index] if device.type == "cuda" else 1,
            min_epochs=settings.min_epochs,
            max_epochs=settings.max_epochs,
            callbacks=callbacks,
            deterministic="warn" if device.type == "cuda" else None,
            plugins=[LightningEnvironment(), resume.handover],  # one process, on a cluster too
            logger=logger or False,
            default_root_dir=stage.logs,
            log_every_n_steps=min(len(batches), 50) if selection.is_extended else 0,
            precision=settings.precision,
            gradient_clip_val=settings.gradient_clip_val,
            enable_checkpointing=any(isinstance(each, ModelCheckpoint) for each in callbacks),
            enable_progress_bar=any(isinstance(each, ProgressBar) for each in callbacks),
            enable_model_summary=False,
            num_sanity_val_steps=0,
            limit_val_batches=1.0 if held_out else 0,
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


@contextmanager
def shared_stage(
    stage: StageStore, cache: StudyCache, settings: Any, arrays: list[np.ndarray]
) -> Iterator[None]:
    """Give `stage` the result that another run left, or else leave its own.

    `settings` and `arrays` are all that the result depends on. A run that needs a stage which
    another is training waits for it.
    """
    contents = [hashlib.sha256(array.tobytes()).hexdigest() for array in arrays]
    folder = cache.folder / "stages" / digest([cache.setup, settings])
    file = folder / f"{digest(contents)}.safetensors"
    mark_used(folder, {"stage": stage.name})
    with FileLock(file.with_suffix(".lock")):
        try:
            found = read_state(file) if file.exists() else None
        except DAMAGED:
            log.warning("A pre-trained network in the cache is damaged, and is trained again.")
            found = None
        if found:
            stage.keep(found)
        yield
        if not found:
            write_state(file, stage.recall())
