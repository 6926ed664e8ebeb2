"""From a model's config and the data's shape to a model."""

import inspect
from typing import TYPE_CHECKING, Any

from mibench.errors import MibenchError
from mibench.models.construction import Rate, Shape, construct
from mibench.settings import Method, locate

if TYPE_CHECKING:
    from mibench.models.base import Network
    from mibench.models.classical import Classical

__all__ = [
    "Rate",
    "Shape",
    "build_model",
    "construct",
    "given_weights",
    "is_classical",
    "model_class_of",
    "model_settings",
]


def build_model(config: dict[str, Any], shape: Shape) -> "Network | Classical":
    """A new, untrained model. A plain `nn.Module` is wrapped in a `Network`."""
    model = construct(model_class_of(config), shape, model_settings(config))
    if is_classical(config):
        return model

    from mibench.models.base import Network
    from mibench.models.external import External

    return model if isinstance(model, Network) else External(model, shape)


def model_class_of(config: dict[str, Any]) -> type:
    target = config.get("_target_", "")
    model_class = locate(target)
    if not is_classical(config):
        from torch import nn

        if not (isinstance(model_class, type) and issubclass(model_class, nn.Module)):
            raise MibenchError(f"model._target_={target} is not a torch.nn.Module class. Name one.")
    return model_class


def is_classical(config: dict[str, Any]) -> bool:
    from mibench.models.classical import Classical

    model_class = locate(config.get("_target_", ""))
    return isinstance(model_class, type) and issubclass(model_class, Classical)


def model_settings(config: dict[str, Any]) -> dict[str, Any]:
    """The part of `config` that goes to the model's class."""
    settings = {name: value for name, value in config.items() if name != "_target_"}
    if "weights" in settings and not _takes_weights(config):
        del settings["weights"]
    return settings


def given_weights(config: dict[str, Any]) -> str | None:
    """`model.weights`: where training starts, unless the class has a setting of that name."""
    if config.get("weights") is None or _takes_weights(config):
        return None
    return str(config["weights"])


def _takes_weights(config: dict[str, Any]) -> bool:
    target = config.get("_target_", "")
    if target.startswith("mibench."):  # none of ours does, and asking would import PyTorch
        return False
    return "weights" in inspect.signature(locate(target)).parameters


def weight_settings(method: Method) -> list[str]:
    """The `weights` of the model and of `ensemble.also`, where they are set."""
    found = map(given_weights, (method.model, *method.ensemble.also))
    return list(dict.fromkeys(setting for setting in found if setting is not None))
