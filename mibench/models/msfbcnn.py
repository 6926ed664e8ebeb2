"""MSFBCNN: Shallow ConvNet with temporal filters of four lengths."""

from pydantic import PositiveInt
from torch import Tensor, nn

from mibench.layers import BatchNorm, MultiScale, SpatialConv, TemporalNormSpatial, glorot
from mibench.models.base import Network
from mibench.models.construction import Rate
from mibench.models.shallow_convnet import log_power


class MSFBCNN(Network):
    """Shallow ConvNet with temporal filters of four lengths.

    Parameters
    ----------
    n_filters : int
        The number of temporal filters of each length, and of spatial filters.
    dropout : float
        The dropout rate.
    """

    title = "MSFBCNN"
    citations = ("wu2019",)

    def __init__(
        self,
        n_chans: int,
        n_times: int,
        n_classes: int,
        n_filters: PositiveInt = 40,
        dropout: Rate = 0.5,
    ) -> None:
        super().__init__()
        self.base = nn.Sequential(
            TemporalNormSpatial(
                MultiScale(1, n_filters, (64, 40, 26, 16)),
                BatchNorm(4 * n_filters),
                SpatialConv(4 * n_filters, n_filters, n_chans),
            ),
            *log_power(n_filters, 75, 15, dropout),
        )
        self.top = nn.Flatten()
        self.final_layer = nn.Linear(self.count_features(n_chans, n_times), n_classes)
        glorot(self)

    def spatial_filters(self, x: Tensor) -> Tensor:
        return self.base[0](x)
