"""The switch between a layer's fast form and its plain one."""

from collections.abc import Iterator
from contextlib import contextmanager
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


def chunks(n_trials: int, per_trial: int, size: int = 120_000) -> list[slice]:
    """Slices of a batch, of about `size` values, so that several passes stay in the cache."""
    count = min(max(round(n_trials * per_trial / size), 1), n_trials)
    step = -(-n_trials // count)
    return [slice(start, start + step) for start in range(0, n_trials, step)]


def run_loop(name: str, *arguments: Tensor | float) -> None:
    """Call one of `loops` on the tensors' own memory, outside autograd. It loads Numba."""
    from mibench.layers import loops

    values = (each.numpy() if isinstance(each, Tensor) else each for each in arguments)
    getattr(loops, name)(*values)


def use_plain_form(module: Module) -> Module:
    """Make every layer of `module` take its plain form, and return it."""
    for layer in module.modules():
        if isinstance(layer, TwoForms):
            layer.fast = False
    return module


@contextmanager
def plain_form(module: nn.Module, wanted: bool) -> Iterator[None]:
    """The plain form for a while, if `wanted`: the fast one knows no half precision."""
    fast = [each for each in module.modules() if isinstance(each, TwoForms) and each.fast]
    layers = fast if wanted else []
    for layer in layers:
        layer.fast = False
    yield
    for layer in layers:
        layer.fast = True
