"""Pooling over time. A tail that fills no window is left out, as in `torch.nn`."""

import math
from functools import lru_cache, reduce
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from mibench.layers._precision import in_float32
from mibench.layers.form import TwoForms


@lru_cache(maxsize=64)
def _windows(n_out: int, size: int, stride: int, dtype: torch.dtype) -> Tensor:
    """The (n_out, n_times) matrix whose rows each average one window."""
    offsets = torch.arange((n_out - 1) * stride + size) - stride * torch.arange(n_out)[:, None]
    return ((offsets >= 0) & (offsets < size)).to(dtype) / size


def block_means(x: Tensor, size: int) -> Tensor:
    """Means of adjacent blocks as a matrix product, several times faster than `avg_pool1d`."""
    return (x.reshape(-1, size) @ _windows(1, size, size, x.dtype)[0]).view(*x.shape[:-1], -1)


def spread_over_blocks(grad: Tensor, size: int) -> Tensor:
    """The gradient of `block_means`."""
    together = math.gcd(grad.numel(), 8 if size < 4 else 4)
    spread = grad.reshape(-1, together) @ _windows(together, size, size, grad.dtype)
    return spread.view(*grad.shape[:-1], -1)


class _BlockMean(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, size: int) -> Tensor:
        ctx.size = size
        return block_means(x, size)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None]:
        return spread_over_blocks(grad, ctx.size), None


class _BlockMax(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, size: int) -> Tensor:
        phases = [phase.contiguous() for phase in _phases(x, size)]
        peak, ctx.shape, ctx.winners = reduce(torch.maximum, phases), x.shape, []
        unclaimed = torch.ones_like(peak)
        for phase in phases:  # a tie goes to the first, as in max_pool1d
            ctx.winners.append(torch.eq(phase, peak, out=torch.empty_like(peak)).mul_(unclaimed))
            unclaimed -= ctx.winners[-1]
        return peak

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None]:
        grad_x = grad.new_zeros(ctx.shape)
        for phase, winner in zip(_phases(grad_x, len(ctx.winners)), ctx.winners, strict=True):
            phase.copy_(grad * winner)
        return grad_x, None


def _phases(x: Tensor, size: int) -> list[Tensor]:
    return [x[..., phase : x.shape[-1] // size * size : size] for phase in range(size)]


class MeanPool(TwoForms, nn.Module):
    min_size = 10_000

    def __init__(self, size: int, stride: int | None = None) -> None:
        super().__init__()
        self.size, self.stride = size, stride or size

    def forward(self, x: Tensor) -> Tensor:
        if self.size == self.stride == 1:
            return x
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
        if self.takes_fast_form(x) and x.shape[-1] >= self.size:
            return _BlockMax.apply(x, self.size)
        return functional.max_pool1d(x, self.size)


class _Variance(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor) -> Tensor:
        ctx.centred = x - x.sum(-1, keepdim=True) / x.shape[-1]
        return torch.linalg.vector_norm(ctx.centred, dim=-1).square_() / (x.shape[-1] - 1)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Tensor:
        return ctx.centred * (grad[..., None] * (2 / (ctx.centred.shape[-1] - 1)))


class LogVariance(TwoForms, nn.Module):
    """The log of the unbiased variance in each of `n_windows` equal windows."""

    def __init__(self, n_windows: int) -> None:
        super().__init__()
        self.n_windows = n_windows

    @in_float32
    def forward(self, x: Tensor) -> Tensor:
        length = x.shape[-1] // self.n_windows
        if length * self.n_windows < x.shape[-1]:
            x = x[..., : length * self.n_windows]
        windows = x.unflatten(-1, (self.n_windows, length))
        variance = _Variance.apply(windows) if self.takes_fast_form(x) else windows.var(-1)
        return variance.clamp(1e-6, 1e6).log()
