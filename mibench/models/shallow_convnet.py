"""Shallow ConvNet: learned band power, after the pattern of FBCSP."""

from pydantic import PositiveInt
from torch import Tensor, nn

from mibench.layers import (
    BatchNorm,
    Conv,
    Dropout,
    Log,
    MeanPool,
    SpatialConv,
    Square,
    TemporalSpatial,
    glorot,
)
from mibench.models.base import Network
from mibench.models.construction import Rate


def log_power(n_maps: int, pool: int, stride: int, dropout: float) -> list[nn.Module]:
    return [BatchNorm(n_maps), Square(), MeanPool(pool, stride), Log(), Dropout(dropout)]


class ShallowConvNet(Network):
    """Learns temporal and spatial filters, and classifies the log-power of their outputs.

    Parameters
    ----------
    n_filters : int
        The number of temporal filters, and of spatial filters.
    kernel : int
        The length of the temporal filters, in samples.
    pool : int
        The length of the window in which the power is averaged, in samples.
    stride : int
        The step from one such window to the next, in samples.
    dropout : float
        The dropout rate.
    """

    title = "Shallow ConvNet"
    citations = ("schirrmeister2017",)

    def __init__(
        self,
        n_chans: int,
        n_times: int,
        n_classes: int,
        n_filters: PositiveInt = 40,
        kernel: PositiveInt = 25,
        pool: PositiveInt = 75,
        stride: PositiveInt = 15,
        dropout: Rate = 0.5,
    ) -> None:
        super().__init__()
        self.base = nn.Sequential(
            TemporalSpatial(Conv(1, n_filters, kernel), SpatialConv(n_filters, n_filters, n_chans)),
            *log_power(n_filters, pool, stride, dropout),
        )
        self.top = nn.Flatten()
        self.final_layer = nn.Linear(self.count_features(n_chans, n_times), n_classes)
        glorot(self)

    def spatial_filters(self, x: Tensor) -> Tensor:
        return self.base[0](x)
