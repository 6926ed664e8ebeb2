"""Functions of `mibench.training` that a release had, and that mibench does not use."""

import inspect

from mibench.models.base import Network


def makes_own_optimizer(model_class: type) -> bool:
    """Whether a network's `configure_optimizers` does not name the optimizer that is offered."""
    if not (issubclass(model_class, Network) and model_class.overrides("configure_optimizers")):
        return False
    names = inspect.unwrap(model_class.configure_optimizers).__code__.co_names
    return not {"optimizer", "configure_optimizers"} & set(names)


def reads_validation(model_class: type) -> bool:
    """As `Network.uses_validation`."""
    return issubclass(model_class, Network) and model_class.uses_validation({})
