"""A temporal filter shared by all electrodes, then a spatial one: how most EEG networks begin.

Both are linear, so the (batch, filters, electrodes, time) tensor between them need never exist.
"""

import torch
from torch import Tensor, nn
from torch.fft import irfft, rfft
from torch.nn import functional

from mibench.layers.convolution import (
    MAX_TAPS,
    Conv,
    DirectConv,
    MultiScale,
    convolve,
    lagged_products,
    mix,
)
from mibench.layers.form import TwoForms
from mibench.layers.fourier import MixAndFilter, Padding, fft_length, kernels
from mibench.layers.normalisation import BatchNorm


class SpatialConv(TwoForms, nn.Conv2d):
    """A filter over all electrodes: (batch, maps, electrodes, time) to (batch, maps, time)."""

    min_size = 0

    def __init__(self, n_in: int, n_out: int, n_chans: int, groups: int = 1, bias: bool = False):
        super().__init__(n_in, n_out, (n_chans, 1), groups=groups, bias=bias)

    def forward(self, x: Tensor) -> Tensor:
        if not self.takes_fast_form(x):
            return super().forward(x)[:, :, 0]
        weight = self.weight.view(self.groups, self.out_channels // self.groups, -1)
        y = mix(weight, x.reshape(len(x), self.groups, -1, x.shape[-1])).flatten(1, 2)
        return y if self.bias is None else y + self.bias[:, None]


class TemporalSpatial(TwoForms, nn.Module):
    """`temporal` (from one map) on each electrode, then `spatial`; merged into one kernel."""

    def __init__(self, temporal: Conv | MultiScale, spatial: SpatialConv) -> None:
        super().__init__()
        self.temporal, self.spatial = temporal, spatial

    def forward(self, x: Tensor) -> Tensor:
        if not self.fast:
            return self.spatial(self._filter_each_electrode(x))
        return self._merged(x, self.temporal.weight[:, 0], self.temporal.bias)

    def _filter_each_electrode(self, x: Tensor) -> Tensor:
        maps = self.temporal(x.flatten(0, 1)[:, None])
        return maps.unflatten(0, x.shape[:2]).transpose(1, 2)

    def _merged(self, x: Tensor, filters: Tensor, offsets: Tensor | None) -> Tensor:
        """Apply `filters` (n_filters, size) plus `offsets` (n_filters,), then the spatial step."""
        groups, bias = self.spatial.groups, self.spatial.bias
        mixing = self.spatial.weight[..., 0].unflatten(0, (groups, -1))
        weight = torch.einsum("gofc,gfk->gock", mixing, filters.unflatten(0, (groups, -1)))
        if offsets is not None:
            shift = (mixing.sum(-1) * offsets.view(groups, 1, -1)).sum(-1).flatten()
            bias = shift if bias is None else shift + bias
        return convolve(x, weight.flatten(0, 1), bias, self.temporal.zeros, self.training)


class TemporalNormSpatial(TemporalSpatial):
    """The same with a batch norm in between, which only scales and shifts each filter."""

    def __init__(self, temporal: Conv | MultiScale, norm: BatchNorm, spatial: SpatialConv) -> None:
        super().__init__(temporal, spatial)
        self.norm = norm

    def forward(self, x: Tensor) -> Tensor:
        if not self.fast or x.requires_grad or x.is_mps:  # which lacks float64
            maps = self._filter_each_electrode(x)
            return self.spatial(self.norm(maps.flatten(2)).view(maps.shape))
        filters, bias, padding = self.temporal.weight[:, 0], self.temporal.bias, self.temporal.zeros
        n_filters, size = filters.shape
        n, n_out = fft_length(x.shape[-1] + size - 1), x.shape[-1] + sum(padding) - size + 1
        depthwise = self.spatial.groups == n_filters and self.spatial.bias is None and x.is_cpu
        direct = self.training and x.is_cpu and size <= MAX_TAPS
        spectra = rfft(x, n) if (self.norm.training or depthwise) and not direct else None
        if self.norm.training:
            window_mean, covariance = window_moments(x, spectra, size, padding)
            precise = filters.double()
            mean = (precise @ window_mean).to(x.dtype)
            variance = ((precise @ covariance) * precise).sum(1).clamp(min=0).to(x.dtype)
            count = x.shape[0] * x.shape[1] * n_out
            self.norm.track(mean if bias is None else mean + bias, variance, count)
        else:
            mean = self.norm.running_mean if bias is None else self.norm.running_mean - bias
            variance = self.norm.running_var
        scale = self.norm.weight * (variance + self.norm.eps).rsqrt()
        filters, offsets = filters * scale[:, None], self.norm.bias - mean * scale
        if self.norm.training and bias is not None:
            offsets = offsets + 0 * bias  # its gradient is zero, but weight decay needs one
        if not depthwise:
            return self._merged(x, filters, offsets)
        mixing = self.spatial.weight[:, 0, :, 0]
        depth = len(mixing) // n_filters
        filters = filters.repeat_interleave(depth, 0)
        offsets = mixing.sum(1) * offsets.repeat_interleave(depth)
        if direct:
            return DirectConv.apply(mix(mixing, x), filters[:, None], offsets, padding)
        layout = n, n_out, kernels(size, padding[0], n, x.dtype)
        return MixAndFilter.apply(spectra, mixing, filters, offsets, layout)


@torch.no_grad()
def window_moments(
    x: Tensor, spectra: Tensor | None, size: int, padding: Padding
) -> tuple[Tensor, ...]:
    """The mean (size,) and covariance (size, size) of all windows of the padded rows of `x`.

    A kernel w then gives outputs of mean w·m and variance wᵀRw. `spectra`, if at hand, is the
    `rfft` of `x`, long enough that lags below `size` do not wrap. The results are float64.
    """
    rows = x.flatten(0, -2)
    if spectra is None:
        autocorrelation = lagged_products(rows[:, None], rows[:, None], 0, (1, 1, size))[0, 0]
        row_sums = rows.sum(1)
    else:
        parts = torch.view_as_real(spectra).reshape(len(rows), -1)
        autocorrelation = irfft((parts * parts).sum(0).view(-1, 2).sum(1).double())
        row_sums = spectra[..., 0].real
    lags = torch.arange(size, device=x.device)
    # Over every window that touches the signal, the second moment is the autocorrelation.
    second = autocorrelation[(lags[:, None] - lags).abs()]
    first = row_sums.double().sum().repeat(size)
    # The padding leaves out the windows that overhang either end too far.
    if overhang := size - 1 - padding[0]:
        sums, products = _overhanging(rows[:, :overhang], overhang)
        first[-overhang:] -= sums
        second[-overhang:, -overhang:] -= products
    if overhang := size - 1 - padding[1]:
        sums, products = _overhanging(rows[:, -overhang:].flip(1), overhang)
        first[:overhang] -= sums.flip(0)
        second[:overhang, :overhang] -= products.flip(0, 1)
    count = len(rows) * (x.shape[-1] + sum(padding) - size + 1)
    mean = first / count
    return mean, second / count - torch.outer(mean, mean)


def _overhanging(edge: Tensor, n: int) -> tuple[Tensor, Tensor]:
    """Sums (n,) and products (n, n) over the n windows that end within the first n samples."""
    edge = functional.pad(edge, (0, n - edge.shape[1])).double()
    # A shift of the window is a step along a diagonal. Skewing the rows makes diagonals columns.
    skewed = edge.new_zeros(n, 2 * n)
    diagonals = ((n, n), (2 * n - 1, 1), n - 1)
    skewed.as_strided(*diagonals).copy_(edge.T @ edge)
    return edge.sum(0).cumsum(0), skewed.cumsum(0).as_strided(*diagonals)
