"""Where weights start, and how large they may grow."""

from collections.abc import Callable, Iterable
from functools import partial

import torch
from torch import Tensor, nn

from mibench.layers.form import Module


def max_norm(layer: Module, limit: float | None) -> Module:
    """Mark `layer`, so that `constrain` bounds each slice of its weight along the first axis."""
    layer.__dict__["weight_limit"] = limit
    return layer


@torch.no_grad()
def constrain(layers: Iterable[nn.Module]) -> None:
    for layer in layers:
        if limit := layer.__dict__.get("weight_limit"):
            layer.get_parameter("weight").renorm_(2, 0, limit)


def _initialise(module: Module, draw: Callable[[Tensor], Tensor]) -> Module:
    for name, parameter in module.named_parameters():
        if parameter.ndim > 1:
            draw(parameter)
        elif name.endswith("bias"):
            nn.init.zeros_(parameter)
    return module


def glorot(module: Module) -> Module:
    """Glorot-uniform weights and zero biases throughout `module`."""
    return _initialise(module, nn.init.xavier_uniform_)


def he_normal(module: Module) -> Module:
    """He-normal weights and zero biases throughout `module`."""
    return _initialise(module, partial(nn.init.kaiming_normal_, nonlinearity="relu"))
