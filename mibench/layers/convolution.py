"""Convolutions over time, each by the cheapest exact method for its shape."""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from mibench.layers.form import TwoForms, run_loop
from mibench.layers.fourier import DenseConv, DepthwiseFilter, Padding, fft_length

MAX_TAPS = 80  # of a depthwise kernel; beyond them the FFT wins


def product(a: Tensor, b: Tensor) -> Tensor:
    """`a @ b` of CPU tensors, outside autograd. One may lack the other's first axes."""
    # PyTorch aligns its own memory, without which MKL's rounding would vary from run to run.
    out = a.new_empty(*max(a.shape[:-2], b.shape[:-2], key=len), a.shape[-2], b.shape[-1])
    with np.errstate(all="ignore"):  # training reports a loss that is not finite
        np.matmul(a.numpy(), b.numpy(), out=out.numpy())
    return out


class _Mix(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, weight: Tensor, x: Tensor) -> Tensor:
        ctx.save_for_backward(weight, x)
        return product(weight, x)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        weight, x = ctx.saved_tensors
        grad_x = product(weight.mT, grad) if ctx.needs_input_grad[1] else None
        return product(grad, x.mT).sum(0), grad_x


def mix(weight: Tensor, x: Tensor) -> Tensor:
    """`weight` (..., n_out, n_in) times each trial of `x` (batch, ..., n_in, time), on the CPU."""
    return _Mix.apply(weight, x)


def lagged_products(y: Tensor, x: Tensor, left: int, shape: tuple[int, ...]) -> Tensor:
    """y[t] * x[t + k - left] summed over batch and time: float64, of a weight's `shape`."""
    sums = torch.zeros(shape, dtype=torch.float64)
    run_loop("add_lagged_products", y.contiguous(), x.contiguous(), left, sums)
    return sums


def _filtered(x: Tensor, weight: Tensor, bias: Tensor | None, left: int, n_out: int) -> Tensor:
    y = x.new_empty(len(x), len(weight), n_out)
    bias = x.new_zeros(len(weight)) if bias is None else bias.contiguous()
    run_loop("filter_rows", x, weight.contiguous(), bias, left, y)
    return y


class DirectConv(torch.autograd.Function):
    """(batch, n_in, time) with weight (n_out, n_in, size), or (n_in, 1, size) if depthwise.

    The caller sees to it that the shapes fit, since the loops check no index.
    """

    @staticmethod
    def forward(ctx: Any, x: Tensor, weight: Tensor, bias: Tensor | None, pad: Padding) -> Tensor:
        size, x, ctx.left = weight.shape[-1], x.contiguous(), pad[0]
        ctx.save_for_backward(x, weight)
        return _filtered(x, weight, bias, pad[0], x.shape[-1] + sum(pad) - size + 1)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        (x, weight), grad, grad_x = ctx.saved_tensors, grad.contiguous(), None
        if ctx.needs_input_grad[0]:
            adjoint = weight.transpose(0, 1) if weight.shape[1] == x.shape[1] else weight
            left = weight.shape[-1] - 1 - ctx.left
            grad_x = _filtered(grad, adjoint.flip(2), None, left, x.shape[-1])
        grad_weight = lagged_products(grad, x, ctx.left, weight.shape).to(x.dtype)
        return grad_x, grad_weight, grad.sum((0, 2)) if ctx.needs_input_grad[2] else None, None


def resolve_padding(padding: str, reach: int) -> Padding:
    """Zeros to add on each side, for a kernel that spans `reach` samples."""
    return {
        "valid": (0, 0),
        "same": ((reach - 1) // 2, reach // 2),
        "half": (reach // 2, reach // 2),  # one more output than "same" for an even kernel
        "causal": (reach - 1, 0),
    }[padding]


def convolve(
    x: Tensor, weight: Tensor, bias: Tensor | None, padding: Padding, training: bool = False
) -> Tensor:
    """`conv1d` of the padded input, by FFT or, in training, a loop where that is cheaper."""
    if training and x.is_cpu and x.shape[1] == weight.shape[1] and _loop_is_cheaper(x, weight):
        return DirectConv.apply(x, weight, bias, padding)
    if x.is_cpu and _fft_is_cheaper(x, weight, padding):
        return DenseConv.apply(x, weight, bias, padding)
    if x.is_cpu and weight.shape[-1] == 1:
        y = mix(weight.squeeze(2), x)
        return y if bias is None else y.add_(bias[:, None])
    return functional.conv1d(functional.pad(x, padding) if any(padding) else x, weight, bias)


def _loop_is_cheaper(x: Tensor, weight: Tensor) -> bool:
    """Compare rough costs of a training step, in nanoseconds as measured on one core."""
    (n_trials, _, n_times), (n_out, n_in, size) = x.shape, weight.shape
    n_samples, n_passes = n_trials * (n_times + size // 2), 2 + x.requires_grad
    loop = 0.035 * n_passes * n_samples * n_in * n_out * 16 * math.ceil(size / 16)
    return size >= 12 and loop < 300_000 + n_samples * (7 * (n_in + n_out) + 0.35 * n_in * n_out)


def _fft_is_cheaper(x: Tensor, weight: Tensor, padding: Padding) -> bool:
    """Compare rough costs of a training step, in nanoseconds as measured on one core."""
    (n_trials, _, n_times), (n_out, n_in, size) = x.shape, weight.shape
    length = n_times + sum(padding) - size + 1
    if size < 4 or length < 1:
        return False
    n = fft_length(n_times + max(padding))
    per_trial = 7 * (n_in + n_out) + 0.35 * n_in * n_out
    fft = n * (n_trials * per_trial + n_in * n_out * (4 + 0.08 * size))
    # The direct kernels work on eight channels at a time, however few there are, and reach the
    # core's peak only on many full blocks of sixteen.
    per_product = 0.08 if min(n_in, n_out) >= 64 and n_in % 16 == n_out % 16 == 0 else 0.17
    return fft < per_product * n_trials * length * size * max(n_in, 8) * max(n_out, 8)


class Conv(TwoForms, nn.Conv1d):
    """A convolution with "valid", "same", "half" or "causal" padding; dense or depthwise."""

    min_size = 0

    def __init__(
        self,
        n_in: int,
        n_out: int,
        size: int,
        padding: str = "valid",
        *,
        bias: bool = True,
        dilation: int = 1,
        groups: int = 1,
    ) -> None:
        super().__init__(n_in, n_out, size, dilation=dilation, groups=groups, bias=bias)
        self.zeros = resolve_padding(padding, dilation * (size - 1) + 1)

    def forward(self, x: Tensor) -> Tensor:
        if self.takes_fast_form(x) and self.dilation == (1,):
            if self.groups == 1:
                return convolve(x, self.weight, self.bias, self.zeros, self.training)
            if self.groups == self.in_channels == self.out_channels and self.bias is None:
                if self.training and self.kernel_size[0] <= MAX_TAPS and x.shape[1] == self.groups:
                    return DirectConv.apply(x, self.weight, None, self.zeros)
                return DepthwiseFilter.apply(x, self.weight[:, 0], self.zeros)
        return super().forward(functional.pad(x, self.zeros))


class MultiScale(TwoForms, nn.Module):
    """Same-padded convolutions of several lengths, concatenated: in effect one of the longest."""

    min_size = 0

    def __init__(self, n_in: int, n_each: int, sizes: Sequence[int], *, bias: bool = True) -> None:
        super().__init__()
        self.scales = nn.ModuleList(Conv(n_in, n_each, size, "same", bias=bias) for size in sizes)
        self.out_channels = n_each * len(sizes)
        self.zeros = resolve_padding("same", max(sizes))

    @property
    def weight(self) -> Tensor:
        left, right = self.zeros
        scales = [scale for scale in self.scales if isinstance(scale, Conv)]
        return torch.cat(
            [functional.pad(s.weight, (left - s.zeros[0], right - s.zeros[1])) for s in scales]
        )

    @property
    def bias(self) -> Tensor | None:
        biases = [scale.bias for scale in self.scales if isinstance(scale.bias, Tensor)]
        return torch.cat(biases) if biases else None

    def forward(self, x: Tensor) -> Tensor:
        if self.takes_fast_form(x):
            return convolve(x, self.weight, self.bias, self.zeros, self.training)
        return torch.cat([scale(x) for scale in self.scales], dim=1)


class _WindowProducts(torch.autograd.Function):
    """(batch, n_in, time) to (batch, time, n_out), by a matrix (n_in * taps + 1, n_out)."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, matrix: Tensor, left: int) -> Tensor:
        x, ctx.left, y = x.contiguous(), left, x.new_empty(len(x), x.shape[2], matrix.shape[1])
        ctx.save_for_backward(x, matrix)
        run_loop("window_products", x, matrix, left, y)
        return y

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        x, matrix = ctx.saved_tensors
        gradients = torch.zeros_like(x), torch.zeros_like(matrix)
        run_loop("add_window_gradients", grad.contiguous(), x, matrix, ctx.left, *gradients)
        return *gradients, None


@lru_cache(maxsize=64)
@torch.inference_mode(False)  # or validation would leave a tensor that training cannot use
def _phases(n_in: int, n_out: int, size: int, stride: int) -> tuple[Tensor, Padding]:
    """A transposed convolution as a plain one, with an output for each of the `stride` phases.

    Gives that one's padding, and the places (n_in * taps + 1, stride * n_out) from which its
    matrix is filled: in a row of a zero, the flat weight and the bias.
    """
    crop = max(size - stride, 0) // 2
    after, before = -(-crop // stride), (size - crop - 1) // stride
    taps, lead = before + 1 + after, after * stride - crop
    places = torch.arange(1, 1 + (n_in * size + 1) * n_out, device="cpu")
    weight, bias = places[:-n_out].view(n_in, n_out, size), places[-n_out:]
    weight = functional.pad(weight, (lead, taps * stride - size - lead))
    weight = weight.unflatten(2, (taps, stride)).flip(2).permute(0, 2, 3, 1)
    return torch.cat([weight.reshape(n_in * taps, -1), bias.repeat(1, stride)]), (before, after)


class TransposedConv(TwoForms, nn.ConvTranspose1d):
    """A transposed convolution whose output is exactly `stride` times as long as its input."""

    min_size = 0

    def __init__(self, n_in: int, n_out: int, size: int, stride: int) -> None:
        super().__init__(n_in, n_out, size, stride)

    def forward(self, x: Tensor) -> Tensor:  # type: ignore[override]
        (size,), (stride,), (n_trials, _, n_times) = self.kernel_size, self.stride, x.shape
        if not self.takes_fast_form(x):
            crop = max(size - stride, 0) // 2
            y = functional.conv_transpose1d(x, self.weight, stride=stride)
            y = functional.pad(y, (-crop, crop + stride - size))
            return y if self.bias is None else y + self.bias[:, None]
        places, padding = _phases(self.in_channels, self.out_channels, size, stride)
        bias = x.new_zeros(self.out_channels) if self.bias is None else self.bias
        matrix = torch.cat([x.new_zeros(1), self.weight.flatten(), bias]).take(places)
        if self.training and x.shape[1] == self.in_channels:  # the loops check no index
            y = _WindowProducts.apply(x, matrix, padding[0])
        else:
            windows = functional.pad(x, padding).unfold(2, n_times, 1).flatten(1, 2)
            y = windows.mT @ matrix[:-1] + matrix[-1]
        return y.view(n_trials, n_times * stride, -1).mT
