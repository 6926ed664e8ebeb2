"""What a user adds to Lightning: a network's own hooks, callbacks and a logger."""

import inspect
import itertools
from contextlib import ExitStack, suppress
from functools import wraps
from pathlib import Path
from typing import Any, cast
from unittest import mock

import lightning.pytorch as lightning
from lightning.pytorch.callbacks import ModelPruning, StochasticWeightAveraging
from lightning.pytorch.loggers import Logger
from torch import Tensor, nn

from mibench.errors import MibenchError
from mibench.models.base import Network
from mibench.models.external import External
from mibench.settings import Trainer, instantiate, locate

LOGGERS = {
    "tensorboard": "lightning.pytorch.loggers.TensorBoardLogger",
    "csv": "lightning.pytorch.loggers.CSVLogger",
}
# mibench supplies the data, and shows test trials to `forward` alone.
_NEVER_CALLED = [
    *(f"{stage}_dataloader" for stage in ("train", "val", "test", "predict")),
    *(
        name
        for name in dir(lightning.LightningModule)
        if name.startswith(("on_test", "on_predict"))
    ),
    "test_step",
    "predict_step",
]
# The methods whose override needs Lightning's whole loop. The bare loop runs the last three alike.
_FULL_LOOP = {
    name
    for name in set(dir(lightning.LightningModule)) - set(dir(nn.Module))
    if inspect.isfunction(inspect.getattr_static(lightning.LightningModule, name))
} - {"on_train_epoch_start", "on_save_checkpoint", "on_load_checkpoint"}
_WATCHED_STEPS = 32  # since a step may call backward only now and then
_BATCH_TRANSFER = (
    "on_before_batch_transfer",
    "transfer_batch_to_device",
    "on_after_batch_transfer",
)


def is_extended(network: Network, settings: Trainer) -> bool:
    """Whether anything may need more of Lightning than its bare training loop."""
    asked = settings.callbacks or settings.logger or settings.gradient_clip_val
    hooked = any(map(network.overrides, _FULL_LOOP)) or type(network).descend is not Network.descend
    return bool(asked) or settings.precision != "32" or hooked


def overrides(model_class: type, hook: str) -> bool:
    """As `Network.overrides`, for any class."""
    if issubclass(model_class, Network):
        return model_class.overrides(hook)
    is_module = issubclass(model_class, lightning.LightningModule)
    return is_module and getattr(model_class, hook) is not getattr(lightning.LightningModule, hook)


def steps_itself(network: Network) -> bool:
    """Whether the network's own `training_step` optimises by hand, rather than return a loss."""
    return network.overrides("training_step") and not network.automatic_optimization


class _SeenEnoughError(Exception):
    """Ends the training of a network that `Habits` watches."""


class Habits:
    """What a network's own hooks are seen to do."""

    own_optimizer = False  # its `configure_optimizers` does without the one that mibench offers
    calls_backward = False  # in its `training_step`

    def watch(self, network: Any) -> None:
        """Make `network` note its habits as it trains, and stop after a few steps."""
        configure, step = network.configure_optimizers, network.training_step

        @wraps(configure)
        def configure_without_offer() -> Any:
            offered = vars(network).pop("optimizer")
            with suppress(AttributeError):
                configure()
                self.own_optimizer = True
            network.optimizer = offered
            return configure()

        def note_backward(*_: Any, **__: Any) -> None:
            self.calls_backward = True

        @wraps(step)
        def step_without_learning(*arguments: Any, **keywords: Any) -> None:
            network.automatic_optimization = True  # so that mibench's step only returns the loss
            with ExitStack() as undo:
                for each in filter(lambda each: each.requires_grad, network.parameters()):
                    undo.enter_context(each.register_post_accumulate_grad_hook(note_backward))
                step(*arguments, **keywords)
            network.automatic_optimization, network.objective = False, None
            is_last = network.trainer.is_last_batch or next(count) == _WATCHED_STEPS
            if is_last or self.calls_backward:
                raise _SeenEnoughError

        count, network.manual_backward = itertools.count(1), note_backward
        network.automatic_optimization = False  # in which Lightning allows several optimizers
        network.configure_optimizers = configure_without_offer
        network.training_step = step_without_learning


def transform_notes(network: Network, inputs: Tensor) -> list[str]:
    """Whether the plain module in `network` has a `transform` that its `forward` does not call."""
    module = network.base if isinstance(network, External) else None
    if not inspect.isfunction(getattr(type(module), "transform", None)):
        return []
    with mock.patch.object(module, "transform", wraps=cast(Any, module).transform) as transform:
        network(inputs)
    note = (
        f"mibench does not call the transform of {type(module).__name__}, a plain module. For "
        "that, subclass mibench.models.base.Network."
    )
    return [] if transform.called else [note]


def hook_notes(model_class: type) -> list[str]:
    """Which of a class's hooks will not run, and which settings its hooks leave unused."""
    name, notes = model_class.__name__, []
    if not issubclass(model_class, Network):
        hooks = ["configure_optimizers", "training_step", "validation_step", *_NEVER_CALLED]
        hooks += [each for each in dir(lightning.LightningModule) if each.startswith("on_")]
        if unused := [each for each in dict.fromkeys(hooks) if overrides(model_class, each)]:
            notes.append(
                f"{name} is trained as a plain module, without its {', '.join(unused)}. For "
                "Lightning's hooks, subclass mibench.models.base.Network."
            )
        return notes
    if unused := [each for each in _NEVER_CALLED if overrides(model_class, each)]:
        notes.append(
            f"{name}'s {', '.join(unused)} will not run: mibench supplies the batches, and no "
            "hook sees test trials."
        )
    if moving := [each for each in _BATCH_TRANSFER if overrides(model_class, each)]:
        notes.append(
            f"{name}'s {', '.join(moving)} is left out of val_loss, val_accuracy and the test. "
            "Put what every trial needs in `transform` or `forward`."
        )
    if overrides(model_class, "configure_optimizers"):
        notes.append(
            f"{name} has its own configure_optimizers. trainer.optimizer, lr, weight_decay and "
            "schedule, and finetune.lr, are used only if it returns self.optimizer."
        )
    if overrides(model_class, "training_step"):
        notes.append(
            f"{name} has its own training_step. The loss settings affect it only if it calls "
            "super().training_step."
        )
    return notes


def make_callbacks(settings: Trainer) -> list[lightning.Callback]:
    callbacks = [instantiate(config, "trainer.callbacks") for config in settings.callbacks]
    for callback in callbacks:
        if not isinstance(callback, lightning.Callback):
            raise MibenchError(
                f"trainer.callbacks: {type(callback).__name__} is not a callback. Subclass "
                "lightning.pytorch.Callback."
            )
        if isinstance(callback, StochasticWeightAveraging | ModelPruning):
            raise MibenchError(
                f"{type(callback).__name__} would have no effect, because a fold keeps the weights "
                "of the epoch that was chosen on validation. Leave it out; to average weights, use "
                "trainer.average_epochs or Lightning's EMAWeightAveraging."
            )
    return callbacks


def logger_config(settings: Trainer) -> dict[str, Any] | None:
    """`trainer.logger` with a `_target_` that is known to be a logger's."""
    config = settings.logger
    if config is None:
        return None
    if isinstance(config, str):
        if config.lower() not in LOGGERS:
            raise MibenchError(
                f"There is no logger {config}. Set trainer.logger to {', '.join(LOGGERS)} or "
                "{_target_:...}."
            )
        config = {"_target_": LOGGERS[config.lower()]}
    if not isinstance(config.get("_target_"), str):
        raise MibenchError(
            f"trainer.logger names no class in {config}. Add _target_:package.Class."
        )
    logger_class = locate(config["_target_"])
    if not (isinstance(logger_class, type) and issubclass(logger_class, Logger)):
        raise MibenchError(
            f"trainer.logger: {config['_target_']} is not a logger. Name a class such as "
            f"{LOGGERS['tensorboard']}."
        )
    return config


def make_logger(settings: Trainer, folder: Path) -> Logger | None:
    """The logger, writing to `folder` unless its config names a place."""
    if (config := logger_config(settings)) is None:
        return None
    parameters = inspect.signature(locate(config["_target_"])).parameters
    defaults = {"save_dir": str(folder), "name": ""}
    if "save_dir" in config:  # which all folds then share
        defaults["name"] = "/".join(part for part in folder.parts[-4:] if part != "logs")
    defaults = {name: value for name, value in defaults.items() if name in parameters}
    return instantiate(defaults | config, "trainer.logger")
