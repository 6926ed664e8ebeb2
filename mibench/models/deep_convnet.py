"""Deep ConvNet. The defaults are the multi-branch paper's; its YAML file has MIN2Net's."""

from pydantic import PositiveFloat, PositiveInt
from torch import Tensor, nn

from mibench.layers import (
    ELU,
    BatchNorm,
    Conv,
    Dropout,
    MaxPool,
    SpatialConv,
    TemporalSpatial,
    glorot,
    max_norm,
)
from mibench.models.base import Network
from mibench.models.construction import Rate


class DeepConvNet(Network):
    """Four blocks of convolution and max pooling. The first block also filters across channels.

    Parameters
    ----------
    kernel : int
        The length of the temporal filters, in samples.
    pool : int
        The length of each pooling, in samples.
    dropout : float
        The dropout rate between the blocks.
    head_dropout : float
        The dropout rate before the last layer.
    bias : bool
        Whether the spatial convolution and the later convolutions have a bias.
    conv_norm : float or None
        The largest norm of a convolution's filter.
    head_norm : float or None
        The largest norm of the last layer's weights for one class.
    """

    title = "Deep ConvNet"
    citations = ("schirrmeister2017",)

    def __init__(
        self,
        n_chans: int,
        n_times: int,
        n_classes: int,
        kernel: PositiveInt = 10,
        pool: PositiveInt = 3,
        dropout: Rate = 0.5,
        head_dropout: Rate = 0.0,
        bias: bool = False,
        conv_norm: PositiveFloat | None = None,
        head_norm: PositiveFloat | None = None,
    ) -> None:
        super().__init__()

        def pooled(n_maps: int) -> list[nn.Module]:
            # ELU is increasing, so it commutes with the maximum and is cheaper after it.
            return [BatchNorm(n_maps), MaxPool(pool), ELU()]

        def block(n_in: int, n_out: int) -> list[nn.Module]:
            conv = max_norm(Conv(n_in, n_out, kernel, bias=bias), conv_norm)
            return [Dropout(dropout), conv, *pooled(n_out)]

        first = TemporalSpatial(
            max_norm(Conv(1, 25, kernel), conv_norm),
            max_norm(SpatialConv(25, 25, n_chans, bias=bias), conv_norm),
        )
        self.base = nn.Sequential(first, *pooled(25), *block(25, 50))
        self.top = nn.Sequential(
            *block(50, 100), *block(100, 200), Dropout(head_dropout), nn.Flatten()
        )
        n_features = self.count_features(n_chans, n_times)
        self.final_layer = max_norm(nn.Linear(n_features, n_classes), head_norm)
        glorot(self)

    def spatial_filters(self, x: Tensor) -> Tensor:
        return self.base[0](x)
