"""Convolutions over time, each by the cheapest exact method for its shape."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from mibench.layers.direct import MAX_TAPS, DirectFilter
from mibench.layers.form import TwoForms
from mibench.layers.fourier import DenseConv, DepthwiseFilter, Padding, fft_length
from mibench.layers.products import mix


def resolve_padding(padding: str, reach: int) -> Padding:
    """Zeros to add on each side, for a kernel that spans `reach` samples."""
    return {
        "valid": (0, 0),
        "same": ((reach - 1) // 2, reach // 2),
        "half": (reach // 2, reach // 2),  # one more output than "same" for an even kernel
        "causal": (reach - 1, 0),
    }[padding]


def convolve(x: Tensor, weight: Tensor, bias: Tensor | None, padding: Padding) -> Tensor:
    """`conv1d` of the padded input, by FFT where that is cheaper."""
    if x.is_cpu and _fft_is_cheaper(x, weight, padding):
        return DenseConv.apply(x, weight, bias, padding)
    if x.is_cpu and weight.shape[-1] == 1:
        y = mix(weight.squeeze(2), x)
        return y if bias is None else y.add_(bias[:, None])
    return functional.conv1d(functional.pad(x, padding) if any(padding) else x, weight, bias)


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
                return convolve(x, self.weight, self.bias, self.zeros)
            if self.groups == self.in_channels == self.out_channels and self.bias is None:
                if self.training and self.kernel_size[0] <= MAX_TAPS:
                    return DirectFilter.apply(x, self.weight.squeeze(1), None, self.zeros)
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
            return convolve(x, self.weight, self.bias, self.zeros)
        return torch.cat([scale(x) for scale in self.scales], dim=1)


class _Windows(torch.autograd.Function):
    """(batch, maps, time) to (maps, taps, batch, time): copies delayed by each tap."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, before: int, after: int) -> Tensor:
        ctx.zeros = after, before
        delayed = functional.pad(x, (before, after)).unfold(2, x.shape[-1], 1)
        return delayed.permute(1, 2, 0, 3).contiguous()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        # Each sample was used once by each tap, and those uses lie on a diagonal.
        padded = functional.pad(grad, ctx.zeros).contiguous()
        maps, taps, trials, _ = padded.stride()
        uses = padded.as_strided(grad.shape, (maps, taps - 1, trials, 1), sum(ctx.zeros))
        return uses.sum(1).transpose(0, 1), None, None


class TransposedConv(TwoForms, nn.ConvTranspose1d):
    """A transposed convolution whose output is exactly `stride` times as long as its input."""

    min_size = 0

    def __init__(self, n_in: int, n_out: int, size: int, stride: int) -> None:
        super().__init__(n_in, n_out, size, stride)

    def forward(self, x: Tensor) -> Tensor:  # type: ignore[override]
        (size,), (stride,), (n_trials, _, n_times) = self.kernel_size, self.stride, x.shape
        crop = max(size - stride, 0) // 2
        if not self.takes_fast_form(x):
            y = functional.conv_transpose1d(x, self.weight, stride=stride)
            y = functional.pad(y, (-crop, crop + stride - size))
            return y if self.bias is None else y + self.bias[:, None]
        # Each of the `stride` output phases is a short plain convolution; all are one product.
        after, before = -(-crop // stride), (size - crop - 1) // stride
        taps = before + 1 + after
        lead = after * stride - crop
        weight = functional.pad(self.weight, (lead, taps * stride - size - lead))
        weight = weight.unflatten(2, (taps, stride)).flip(2).permute(3, 1, 0, 2)
        bias = None if self.bias is None else self.bias.repeat(stride)
        windows = _Windows.apply(x, before, after).view(-1, n_trials * n_times).T
        y = functional.linear(windows, weight.reshape(stride * self.out_channels, -1), bias)
        return y.view(n_trials, n_times * stride, -1).mT
