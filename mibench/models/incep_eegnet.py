"""Incep-EEGNet: EEGNet's first block, then an inception block. Its sizes are partly inferred."""

import torch
from pydantic import PositiveInt
from torch import Tensor, nn

from mibench.layers import (
    BatchNorm,
    Conv,
    Dropout,
    MeanPool,
    NormELU,
    SpatialConv,
    TemporalNormSpatial,
    max_norm,
)
from mibench.models.base import Network
from mibench.models.construction import Rate


class Inception(nn.Module):
    """Four branches of `n_each` maps, each of which halves the length."""

    def __init__(self, n_in: int, n_each: int) -> None:
        super().__init__()
        self.filtered = nn.ModuleList(
            nn.Sequential(Conv(n_in, n_each, 1), Conv(n_each, n_each, size, "same"), MeanPool(2))
            for size in (7, 9)
        )
        self.pooled = nn.Sequential(MeanPool(2), Conv(n_in, n_each, 1))
        self.strided = Conv(n_in, n_each, 1)

    def forward(self, x: Tensor) -> Tensor:
        filtered = [branch(x) for branch in self.filtered]
        return torch.cat([*filtered, self.pooled(x), self.strided(x[..., 1::2].contiguous())], 1)


class IncepEEGNet(Network):
    """EEGNet's first block, followed by an inception block.

    Parameters
    ----------
    f1 : int
        The number of temporal filters. Each has four spatial filters.
    dropout : float
        The dropout rate.
    """

    title = "Incep-EEGNet"
    citations = ("riyad2020",)

    def __init__(
        self, n_chans: int, n_times: int, n_classes: int, f1: PositiveInt = 64, dropout: Rate = 0.5
    ) -> None:
        super().__init__()
        n_maps = 4 * f1
        self.base = nn.Sequential(
            TemporalNormSpatial(
                Conv(1, f1, 16, "same", bias=False),
                BatchNorm(f1),
                max_norm(SpatialConv(f1, n_maps, n_chans, groups=f1), 1),
            ),
            NormELU(n_maps, pool=2),
            Dropout(dropout),
        )
        self.top = nn.Sequential(
            Inception(n_maps, f1),
            NormELU(n_maps),
            Conv(n_maps, n_maps, 5, "same"),
            NormELU(n_maps),
            Dropout(dropout),
            nn.AdaptiveAvgPool1d(1),
            nn.Flatten(),
        )
        self.final_layer = nn.Linear(self.count_features(n_chans, n_times), n_classes)

    def spatial_filters(self, x: Tensor) -> Tensor:
        return self.base[0](x)
