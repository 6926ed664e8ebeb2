"""Convolution as a product of spectra, with a backward pass that reuses them.

As in `torch.nn`, "convolution" means out[t] = sum over k of weight[k] * x[t + k - left].
"""

from functools import cache, lru_cache
from typing import Any

import torch
from torch import Tensor
from torch.fft import irfft, rfft

Padding = tuple[int, int]


@cache
def fft_length(minimum: int) -> int:
    """The least length from `minimum` on that the FFT handles quickly."""
    odd_factors = (1, 3, 5, 7, 9, 15, 25, 27, 35, 45, 75, 135)
    return min(odd << max(3, ((minimum - 1) // odd).bit_length()) for odd in odd_factors)


class Kernels:
    """The maps between kernels of `size` taps and their spectra of length `n`.

    A kernel is short, so a matrix product beats an FFT of mostly zeros.
    """

    def __init__(self, size: int, left: int, n: int, dtype: torch.dtype) -> None:
        bins = torch.arange(n // 2 + 1, dtype=torch.float64, device="cpu")
        angles = 2 * torch.pi / n * torch.outer(torch.arange(size, device="cpu") - left, bins)
        waves = torch.stack([angles.cos(), angles.sin()], dim=-1)
        # Every bin but the first and the last stands for its negative twin too.
        twins = torch.where((bins == 0) | (bins == n // 2), 1.0, 2.0).double()
        self.forward = waves.flatten(1).to(dtype)
        self.backward = (waves * twins[:, None] / n).flatten(1).T.contiguous().to(dtype)

    def spectra(self, weight: Tensor) -> Tensor:
        """(..., size) to complex (..., n_bins)."""
        return torch.view_as_complex((weight @ self.forward).unflatten(-1, (-1, 2)))

    def gradient(self, cross_spectra: Tensor) -> Tensor:
        """The weight's gradient (..., size), from conj(input) * output gradient (..., n_bins)."""
        return torch.view_as_real(cross_spectra.contiguous()).flatten(-2) @ self.backward


kernels = lru_cache(maxsize=64)(Kernels)


def plan(n_times: int, weight: Tensor, padding: Padding) -> tuple[int, int, Kernels]:
    """The FFT's length, the output's length and the kernels' maps."""
    size = weight.shape[-1]
    n_out = n_times + sum(padding) - size + 1
    n = fft_length(max(n_times + max(padding), n_out))
    return n, n_out, kernels(size, padding[0], n, weight.dtype)


def _bins_first(spectra: Tensor) -> Tensor:
    return spectra.flatten(0, 1).T.contiguous().unflatten(1, spectra.shape[:2])


def _bins_last(spectra: Tensor) -> Tensor:
    return spectra.flatten(1).T.contiguous().unflatten(0, spectra.shape[1:])


class DenseConv(torch.autograd.Function):
    """(batch, n_in, time) with weight (n_out, n_in, size): one matrix product a frequency."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, weight: Tensor, bias: Tensor | None, pad: Padding) -> Tensor:
        n, n_out, maps = plan(x.shape[-1], weight, pad)
        signals, filters = _bins_first(rfft(x, n)), _bins_first(maps.spectra(weight))
        ctx.kept = signals, filters, maps, n, x.shape[-1]
        y = irfft(_bins_last(signals @ filters.mT), n)[..., :n_out]
        return y.contiguous() if bias is None else y + bias[:, None]

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        signals, filters, maps, n, n_times = ctx.kept
        errors = _bins_first(rfft(grad, n))
        grad_x = grad_weight = grad_bias = None
        if ctx.needs_input_grad[0]:
            grad_x = irfft(_bins_last(errors @ filters.conj()), n)[..., :n_times]
        if ctx.needs_input_grad[1]:
            grad_weight = maps.gradient(_bins_last(errors.mT @ signals.conj()))
        if ctx.needs_input_grad[2]:
            grad_bias = errors[0].real.sum(0)
        return grad_x, grad_weight, grad_bias, None


class DepthwiseFilter(torch.autograd.Function):
    """(batch, n_maps, time), each map with its own kernel (n_maps, size)."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, weight: Tensor, pad: Padding) -> Tensor:
        n, n_out, maps = plan(x.shape[-1], weight, pad)
        signals, filters = rfft(x, n), maps.spectra(weight)
        ctx.kept = signals, filters, maps, n, x.shape[-1]
        return irfft(signals * filters, n)[..., :n_out]

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        signals, filters, maps, n, n_times = ctx.kept
        errors = rfft(grad, n)
        grad_weight = maps.gradient((errors * signals.conj()).sum(0))
        return irfft(errors.mul_(filters.conj()), n)[..., :n_times], grad_weight, None


class MixAndFilter(torch.autograd.Function):
    """Mix channels into maps and filter each, from spectra of an input that needs no gradient.

    Takes spectra (batch, n_chans, n_bins), mixing (n_maps, n_chans), kernels (n_maps, size) and
    a bias (n_maps,).
    """

    @staticmethod
    def forward(
        ctx: Any, spectra: Tensor, mixing: Tensor, weight: Tensor, bias: Tensor, layout: Any
    ) -> Tensor:
        n, n_out, maps = layout
        parts = torch.view_as_real(spectra).flatten(2)
        mixed = torch.bmm(mixing.expand(len(parts), -1, -1), parts)
        mixed = torch.view_as_complex(mixed.unflatten(2, (-1, 2)))
        filters = maps.spectra(weight)
        ctx.kept = parts, mixed, filters, maps, n
        return irfft(mixed * filters, n)[..., :n_out] + bias[:, None]

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        parts, mixed, filters, maps, n = ctx.kept
        errors = rfft(grad, n)
        grad_bias = errors[..., 0].real.sum(0)
        grad_weight = maps.gradient((errors * mixed.conj()).sum(0))
        weights = filters.conj() * (2 / n)
        weights[:, [0, -1]] /= 2
        grad_mixed = torch.view_as_real(errors.mul_(weights)).flatten(2)
        return None, torch.bmm(grad_mixed, parts.mT).sum(0), grad_weight, grad_bias, None
