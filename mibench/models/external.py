"""Networks from elsewhere: a user's own module, or one of braindecode's."""

import inspect
from typing import Any

import torch
from torch import Tensor, nn

from mibench.errors import MibenchError, did_you_mean
from mibench.models.base import Network
from mibench.models.construction import Shape, construct


class External(Network):
    """Any module that maps (batch, n_chans, n_times) to logits (batch, n_classes)."""

    def __init__(self, module: nn.Module, shape: Shape) -> None:
        super().__init__()
        self.base, self.top = module, nn.Identity()
        given, expected = (2, shape.n_chans, shape.n_times), (2, shape.n_classes)
        try:
            with torch.no_grad():
                found: object = tuple(module.eval()(torch.zeros(given)).shape)
        except Exception as error:
            found = f"the error {error!r}"
        module.train()
        if found != expected:
            raise MibenchError(
                f"{type(module).__name__} must map {given} to logits {expected}, but gave {found}. "
                "Build it from the arguments n_chans, n_times and n_classes."
            )

    @property
    def final_layer(self) -> nn.Module:  # type: ignore[override]
        return [layer for layer in self.base.modules() if list(layer.parameters(False))][-1]

    def forward(self, x: Tensor) -> Tensor:
        return self.base(x)

    def spatial_filters(self, x: Tensor) -> Tensor | None:
        declared = getattr(self.base, "spatial_filters", None)
        # A layer of that name need not be the first, so only a method counts.
        return declared(x) if inspect.ismethod(declared) else None


class Braindecode(External):
    """Any model of braindecode, which is an optional dependency.

    Parameters
    ----------
    name : str
        The name of the class in `braindecode.models`, such as `ATCNet`.
    args : dict, optional
        Further arguments of that class, such as `{drop_prob:0.5}`.
    """

    @staticmethod
    def title(settings: dict[str, Any]) -> str:
        return f"{settings.get('name')} (braindecode)"

    def __init__(self, shape: Shape, name: str, args: dict[str, Any] | None = None) -> None:
        try:
            from braindecode import models
        except (ImportError, OSError, RuntimeError) as error:
            raise MibenchError(
                f"braindecode does not import ({error}). Run pip install 'braindecode>=1.8'."
            ) from error
        if not isinstance(model_class := getattr(models, name, None), type):
            raise MibenchError(
                f"braindecode has no model {name}.{did_you_mean(name, dir(models))} "
                "Set model.name to a class of braindecode.models."
            )
        try:
            module = construct(model_class, shape, args or {})
        except (ValueError, RuntimeError, AssertionError) as error:
            raise MibenchError(
                f"braindecode cannot build {name} for these trials ({error}). Adjust model.args "
                "or the window."
            ) from error
        super().__init__(module, shape)
