"""The switch between a layer's fast form and its plain one."""

from typing import TypeVar

from torch import Tensor, nn

Module = TypeVar("Module", bound=nn.Module)


class TwoForms:
    """A layer with a plain form, which is its definition, and an exact but faster one."""

    fast = True
    # Below this many values, Python's overhead outweighs what the fast form saves.
    min_size = 20_000

    def takes_fast_form(self, x: Tensor) -> bool:
        # The rewrites work around slow CPU kernels; a GPU has good ones.
        return self.fast and x.is_cpu and x.numel() >= self.min_size


def use_plain_form(module: Module) -> Module:
    """Make every layer of `module` take its plain form, and return it."""
    for layer in module.modules():
        if isinstance(layer, TwoForms):
            layer.fast = False
    return module
