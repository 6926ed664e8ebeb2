"""SCCNet: spatial components first, then their band power."""

from pydantic import PositiveInt
from torch import Tensor, nn

from mibench.layers import BatchNorm, Conv, Dropout, Log, MeanPool, Square
from mibench.models.base import Network
from mibench.models.construction import Rate


class SCCNet(Network):
    """Learns spatial components, filters them in time, and classifies their log-power.

    Parameters
    ----------
    kernel : int
        The length of the temporal filters, in samples.
    pool : int
        The length of the window in which the power is averaged, in samples.
    stride : int
        The step from one such window to the next, in samples.
    dropout : float
        The dropout rate.
    """

    title = "SCCNet"
    citations = ("wei2019",)

    def __init__(
        self,
        n_chans: int,
        n_times: int,
        n_classes: int,
        kernel: PositiveInt = 12,
        pool: PositiveInt = 62,
        stride: PositiveInt = 12,
        dropout: Rate = 0.5,
    ) -> None:
        super().__init__()
        self.base = nn.Sequential(
            Conv(n_chans, 22, 1),
            BatchNorm(22),
            Conv(22, 20, kernel, "half"),
            BatchNorm(20),
            Square(),
            Dropout(dropout),
            MeanPool(pool, stride),
            Log(),
        )
        self.top = nn.Flatten()
        self.final_layer = nn.Linear(self.count_features(n_chans, n_times), n_classes)

    def spatial_filters(self, x: Tensor) -> Tensor:
        return self.base[0](x)
