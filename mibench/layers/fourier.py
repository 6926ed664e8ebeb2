"""Convolution as a product of spectra, with a backward pass that reuses them.

As in `torch.nn`, "convolution" means out[t] = sum over k of weight[k] * x[t + k - left].
"""

from functools import cache, lru_cache
from typing import Any

import torch
from torch import Tensor
from torch.fft import irfft, rfft

from mibench.layers.form import chunks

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
    return spectra.permute(2, 0, 1).contiguous()


def _unscaled_inverse(spectra: Tensor, n: int) -> Tensor:
    """(n_bins, batch, maps) to n times the signals. The FFT gathers bins at no extra cost."""
    return irfft(spectra.permute(1, 2, 0), n, norm="forward")


class DenseConv(torch.autograd.Function):
    """(batch, n_in, time) with weight (n_out, n_in, size): one matrix product a frequency."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, weight: Tensor, bias: Tensor | None, pad: Padding) -> Tensor:
        n, n_out, maps = plan(x.shape[-1], weight, pad)
        filters = _bins_first(maps.spectra(weight / n))
        y = x.new_empty(len(x), len(weight), n_out)
        offsets = 0 if bias is None else bias[:, None]
        # A chunk must be large enough to pay for reading the filters.
        pieces = chunks(len(x), max(weight.shape[:2]) * n, max(300_000, 2 * filters.numel()))
        signals = [_bins_first(rfft(x[piece], n)) for piece in pieces]
        for piece, part in zip(pieces, signals, strict=True):
            torch.add(_unscaled_inverse(part @ filters.mT, n)[..., :n_out], offsets, out=y[piece])
            part.conj_physical_()
        ctx.kept = pieces, signals, filters.conj_physical_(), maps, n, x.shape
        return y

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        pieces, signals, filters, maps, n, shape = ctx.kept  # both spectra are conjugated
        grad_x = grad.new_empty(shape) if ctx.needs_input_grad[0] else None
        cross = None
        for piece, part in zip(pieces, signals, strict=True):
            errors = _bins_first(rfft(grad[piece], n))
            cross = errors.mT @ part if cross is None else cross.baddbmm_(errors.mT, part)
            if grad_x is not None:
                grad_x[piece] = _unscaled_inverse(errors @ filters, n)[..., : shape[-1]]
        assert cross is not None
        grad_bias = grad.sum((0, 2)) if ctx.needs_input_grad[2] else None
        return grad_x, maps.gradient(cross.permute(1, 2, 0)), grad_bias, None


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
        parts, filters = torch.view_as_real(spectra).flatten(2), maps.spectra(weight)
        y = parts.new_empty(len(parts), len(mixing), n_out)
        pieces, mixtures = chunks(len(parts), len(mixing) * n), []
        for piece in pieces:
            mixed = torch.bmm(mixing.expand(len(parts[piece]), -1, -1), parts[piece])
            mixed = torch.view_as_complex(mixed.unflatten(2, (-1, 2)))
            torch.add(irfft(mixed * filters, n)[..., :n_out], bias[:, None], out=y[piece])
            mixtures.append(mixed.conj_physical_())
        ctx.kept = pieces, parts, mixtures, filters, maps, n
        return y

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        pieces, parts, mixtures, filters, maps, n = ctx.kept
        adjoint = filters.conj() * (2 / n)
        adjoint[:, [0, -1]] /= 2
        cross, grad_mixing = torch.zeros_like(filters), grad.new_zeros(len(filters), parts.shape[1])
        for piece, mixed in zip(pieces, mixtures, strict=True):
            errors = rfft(grad[piece], n)
            cross += torch.view_as_complex(torch.view_as_real(errors * mixed).sum(0))
            grad_mixed = torch.view_as_real(errors.mul_(adjoint)).flatten(2)
            grad_mixing += torch.bmm(grad_mixed, parts[piece].mT).sum(0)
        return None, grad_mixing, maps.gradient(cross), grad.sum((0, 2)), None
