"""Pooling over time. A tail that fills no window is left out, as in `torch.nn`."""

import math
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from mibench.layers.form import TwoForms


@lru_cache(maxsize=64)
def _windows(n_out: int, size: int, stride: int, dtype: torch.dtype) -> Tensor:
    """The (n_out, n_times) matrix whose rows each average one window."""
    offsets = torch.arange((n_out - 1) * stride + size) - stride * torch.arange(n_out)[:, None]
    return ((offsets >= 0) & (offsets < size)).to(dtype) / size


class _BlockMean(torch.autograd.Function):
    """Means of adjacent blocks as matrix products, several times faster than `avg_pool1d`."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, size: int) -> Tensor:
        ctx.size = size
        means = x.reshape(-1, size) @ _windows(1, size, size, x.dtype)[0]
        return means.view(*x.shape[:-1], -1)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None]:
        together = math.gcd(grad.numel(), 8 if ctx.size < 4 else 4)
        spread = grad.reshape(-1, together) @ _windows(together, ctx.size, ctx.size, grad.dtype)
        return spread.view(*grad.shape[:-1], -1), None


class MeanPool(TwoForms, nn.Module):
    min_size = 10_000

    def __init__(self, size: int, stride: int | None = None) -> None:
        super().__init__()
        self.size, self.stride = size, stride or size

    def forward(self, x: Tensor) -> Tensor:
        n_out = (x.shape[-1] - self.size) // self.stride + 1
        if not self.takes_fast_form(x) or n_out < 1:
            return functional.avg_pool1d(x, self.size, self.stride)
        if (used := (n_out - 1) * self.stride + self.size) < x.shape[-1]:
            x = x[..., :used]
        block = math.gcd(self.size, self.stride)
        if block > 1:
            x = _BlockMean.apply(x, block)
        if self.size == self.stride:
            return x
        return x @ _windows(n_out, self.size // block, self.stride // block, x.dtype).T


class MaxPool(TwoForms, nn.Module):
    def __init__(self, size: int) -> None:
        super().__init__()
        self.size = size

    def forward(self, x: Tensor) -> Tensor:
        if not self.takes_fast_form(x):
            return functional.max_pool1d(x, self.size)
        # Only the channels-last kernel is vectorised.
        image = x[:, :, None].contiguous(memory_format=torch.channels_last)
        return functional.max_pool2d(image, (1, self.size))[:, :, 0].contiguous()


class LogVariance(nn.Module):
    """The log of the unbiased variance in each of `n_windows` equal windows."""

    def __init__(self, n_windows: int) -> None:
        super().__init__()
        self.n_windows = n_windows

    def forward(self, x: Tensor) -> Tensor:
        length = x.shape[-1] // self.n_windows
        if length * self.n_windows < x.shape[-1]:
            x = x[..., : length * self.n_windows]
        windows = x.unflatten(-1, (self.n_windows, length))
        centred = windows - windows.sum(-1, keepdim=True) / length
        return ((centred * centred).sum(-1) / (length - 1)).clamp(1e-6, 1e6).log()
