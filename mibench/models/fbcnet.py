"""FBCNet: spatial filters in each band of a filter bank, and their log-variance."""

import numpy as np
import torch
from pydantic import PositiveInt
from torch import Tensor, nn

from mibench.data.preprocess import Edges, band_edges, filter_bank
from mibench.layers import BatchNorm, LogVariance, SpatialConv, max_norm
from mibench.models.base import Network

BANDS = band_edges(4, 40, width=4, step=4)


def variance_features(n_in: int, n_out: int, n_chans: int, n_windows: int) -> list[nn.Module]:
    """From (batch, n_in, electrodes, time) to (batch, n_out * n_windows)."""
    return [
        max_norm(SpatialConv(n_in, n_out, n_chans, groups=n_in, bias=True), 2),
        BatchNorm(n_out),
        nn.SiLU(),
        LogVariance(n_windows),
        nn.Flatten(),
    ]


class FilterMatrices(nn.Module):
    """`filter_bank` as one matrix for each band, from the bank's response to each impulse."""

    matrices: Tensor

    def __init__(self, responses: np.ndarray) -> None:
        super().__init__()
        self.register_buffer("matrices", torch.from_numpy(responses))

    def forward(self, signals: Tensor) -> Tensor:
        return signals[:, None] @ self.matrices


class FilterBankNetwork(Network):
    """A network of (batch, 9 bands, n_chans, n_times)."""

    shares_transform = True

    def __init__(self, sfreq: float, edges: Edges = "wrap") -> None:
        super().__init__()
        self.sfreq, self.bands, self.edges = sfreq, BANDS, edges

    def transform(self, signals: np.ndarray) -> np.ndarray:
        return filter_bank(signals, self.sfreq, self.bands, self.edges)

    def transform_module(self, n_times: int) -> nn.Module:
        """`transform` in PyTorch, for export."""
        return FilterMatrices(self.transform(np.eye(n_times)[None])[0])


class FBCNet(FilterBankNetwork):
    """Learns spatial filters in nine bands from 4 to 40 Hz, and classifies their log-variance.

    Parameters
    ----------
    depth : int
        The number of spatial filters in each band.
    n_windows : int
        The number of time windows in which the log-variance is taken.
    """

    title = "FBCNet"
    citations = ("mane2021",)

    def __init__(
        self,
        n_chans: int,
        n_classes: int,
        sfreq: float,
        depth: PositiveInt = 32,
        n_windows: PositiveInt = 4,
        edges: Edges = "wrap",
    ) -> None:
        super().__init__(sfreq, edges)
        n_maps = len(BANDS) * depth
        self.base = nn.Sequential(*variance_features(len(BANDS), n_maps, n_chans, n_windows))
        self.top = nn.Identity()
        self.final_layer = max_norm(nn.Linear(n_maps * n_windows, n_classes), 0.5)

    def spatial_filters(self, x: Tensor) -> Tensor:
        return self.base[0](x)
