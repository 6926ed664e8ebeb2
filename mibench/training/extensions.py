"""What a user adds to Lightning: a network's own hooks, callbacks and a logger."""

import inspect
from pathlib import Path
from typing import Any

import lightning.pytorch as lightning
from lightning.pytorch.callbacks import ModelPruning, StochasticWeightAveraging
from lightning.pytorch.loggers import Logger

from mibench.errors import MibenchError
from mibench.models.base import Network
from mibench.settings import Trainer, locate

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
_BATCH_TRANSFER = (
    "on_before_batch_transfer",
    "transfer_batch_to_device",
    "on_after_batch_transfer",
)


def is_extended(network: Network, settings: Trainer) -> bool:
    """Whether anything may need more of Lightning than its bare training loop."""
    asked = settings.callbacks or settings.logger or settings.gradient_clip_val
    own_class = not type(network).__module__.startswith("mibench.")
    return bool(asked) or settings.precision != "32" or own_class


def overrides(model_class: type, hook: str) -> bool:
    """Whether a Lightning module has a `hook` that is neither mibench's nor Lightning's."""
    inherited = getattr(Network, hook), getattr(lightning.LightningModule, hook)
    is_module = issubclass(model_class, lightning.LightningModule)
    return is_module and getattr(model_class, hook) not in inherited


def _names_in(model_class: type, hook: str) -> set[str]:
    return set(inspect.unwrap(getattr(model_class, hook)).__code__.co_names)


def steps_itself(network: Network) -> bool:
    """Whether the network's own `training_step` optimises by hand, rather than return a loss."""
    if not overrides(type(network), "training_step"):
        return False
    calls_backward = _names_in(type(network), "training_step") & {"backward", "manual_backward"}
    return bool(calls_backward) or not network.automatic_optimization


def makes_own_optimizer(model_class: type) -> bool:
    """Whether a network's `configure_optimizers` makes no use of the one that mibench offers."""
    if not (issubclass(model_class, Network) and overrides(model_class, "configure_optimizers")):
        return False
    used = _names_in(model_class, "configure_optimizers")
    return not used & {"optimizer", "configure_optimizers"}


def reads_validation(model_class: type) -> bool:
    """Whether a network has validation hooks, or may have a scheduler that watches their scores."""
    hooks = [name for name in dir(lightning.LightningModule) if name.startswith("on_validation")]
    hooks += ["validation_step", "configure_optimizers", "configure_callbacks"]
    return issubclass(model_class, Network) and any(overrides(model_class, each) for each in hooks)


def hook_notes(model_class: type) -> list[str]:
    """Which of a class's hooks will not run, and which settings its hooks put out of action."""
    name, notes = model_class.__name__, []
    if not issubclass(model_class, Network):
        hooks = ["configure_optimizers", "training_step", "validation_step", *_NEVER_CALLED]
        hooks += [each for each in dir(lightning.LightningModule) if each.startswith("on_")]
        if unused := [each for each in dict.fromkeys(hooks) if overrides(model_class, each)]:
            notes.append(
                f"{name} is trained as a plain module, without its {', '.join(unused)}. For "
                "Lightning's hooks, subclass mibench.models.base.Network."
            )
        has_transform = inspect.isfunction(getattr(model_class, "transform", None))
        if has_transform and "transform" not in _names_in(model_class, "forward"):
            notes.append(
                f"mibench does not call the transform of {name}, a plain module. For that, "
                "subclass mibench.models.base.Network."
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
            "schedule, and finetune.lr, act only if it returns self.optimizer."
        )
    if overrides(model_class, "training_step"):
        notes.append(
            f"{name} has its own training_step. The loss settings steer it only if it calls "
            "super().training_step."
        )
    return notes


def make_callbacks(settings: Trainer) -> list[lightning.Callback]:
    callbacks = [_instantiate(config, "trainer.callbacks") for config in settings.callbacks]
    for callback in callbacks:
        if not isinstance(callback, lightning.Callback):
            raise MibenchError(
                f"trainer.callbacks: {type(callback).__name__} is no callback. Subclass "
                "lightning.pytorch.Callback."
            )
        if isinstance(callback, StochasticWeightAveraging | ModelPruning):
            raise MibenchError(
                f"{type(callback).__name__} would be undone, as a fold ends on the epoch that "
                "validation chose. Leave it out; to average weights, use trainer.average_epochs "
                "or Lightning's EMAWeightAveraging."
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
    logger_class = _target_of(config, "trainer.logger")
    if not (isinstance(logger_class, type) and issubclass(logger_class, Logger)):
        raise MibenchError(
            f"trainer.logger: {config['_target_']} is no logger. Name a class such as "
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
    return _instantiate(defaults | config, "trainer.logger")


def _target_of(config: dict[str, Any], key: str) -> Any:
    if not isinstance(config.get("_target_"), str):
        raise MibenchError(f"{key} names no class in {config}. Add _target_:package.Class.")
    return locate(config["_target_"])


def _instantiate(config: dict[str, Any], key: str) -> Any:
    def argument(value: Any) -> Any:
        if isinstance(value, dict) and "_target_" in value:
            return _instantiate(value, key)
        return [argument(each) for each in value] if isinstance(value, list) else value

    target = _target_of(config, key)
    arguments = {name: argument(value) for name, value in config.items() if name != "_target_"}
    try:
        return target(**arguments)
    except Exception as error:
        reason = " ".join(str(error).split())
        raise MibenchError(
            f"{key}: cannot make {config['_target_']} ({reason}). Check its arguments, and that "
            "what it needs is installed."
        ) from error
