"""The statistics of a filtered signal, found without filtering it."""

import torch
from torch import Tensor
from torch.fft import irfft
from torch.nn import functional

from mibench.layers.direct import lagged_products
from mibench.layers.fourier import Padding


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
