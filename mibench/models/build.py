"""From a model's config and the data's shape to a model."""

import inspect
from typing import TYPE_CHECKING, Any, cast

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
    "check_classical",
    "construct",
    "given_weights",
    "is_classical",
    "is_estimator",
    "model_class_of",
    "model_settings",
]


def build_model(config: dict[str, Any], shape: Shape) -> "Network | Classical":
    """A new, untrained model. A plain `nn.Module` is wrapped in a `Network`.

    A scikit-learn classifier is wrapped in a `Classical`.
    """
    if is_estimator(model_class_of(config)):
        from mibench.models.scikit_learn import Estimator

        return Estimator(shape, config)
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
            raise MibenchError(
                f"model._target_={target} is not a torch.nn.Module class or a scikit-learn "
                "classifier. Name one."
            )
    return model_class


def is_classical(config: dict[str, Any]) -> bool:
    from mibench.models.classical import Classical

    model_class = locate(config.get("_target_", ""))
    is_ours = isinstance(model_class, type) and issubclass(model_class, Classical)
    return is_ours or is_estimator(model_class)


def is_estimator(model_class: Any) -> bool:
    """Whether it has scikit-learn's interface and is no network. This imports neither library."""
    packages = {each.__module__.partition(".")[0] for each in getattr(model_class, "__mro__", ())}
    has_methods = all(hasattr(model_class, name) for name in ("get_params", "fit", "predict"))
    return has_methods and bool(packages) and "torch" not in packages


def check_classical(config: dict[str, Any]) -> None:
    """Refuse the settings of a classical model that no data could make right."""
    from mibench.models.scikit_learn import _Adapter

    model_class = model_class_of(config)
    if is_estimator(model_class) or issubclass(model_class, _Adapter):
        # Nothing is fitted, so any shape will do.
        model = build_model(config, Shape(3, 400, 2, 250.0, ["C3", "Cz", "C4"]))
        cast(_Adapter, model).check_settings()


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
