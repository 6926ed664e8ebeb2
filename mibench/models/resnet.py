"""A residual network of fourteen blocks whose dilation doubles at every second one."""

from itertools import pairwise

from pydantic import PositiveInt
from torch import Tensor, nn
from torch.nn import functional

from mibench.layers import ELU, BatchNorm, Conv, NormELU, SpatialConv, TemporalSpatial, he_normal
from mibench.models.base import Network


class ResidualBlock(nn.Module):
    def __init__(self, n_in: int, n_out: int, dilation: int) -> None:
        super().__init__()
        self.body = nn.Sequential(
            Conv(n_in, n_out, 3, "same", dilation=dilation),
            NormELU(n_out, eps=1e-4),
            Conv(n_out, n_out, 3, "same", dilation=dilation),
            BatchNorm(n_out, eps=1e-4),
        )
        self.new_maps = (n_out - n_in) // 2, (n_out - n_in + 1) // 2
        self.elu = ELU()

    def forward(self, x: Tensor) -> Tensor:
        shortcut = functional.pad(x, (0, 0, *self.new_maps)) if any(self.new_maps) else x
        return self.elu(self.body(x) + shortcut)


class ResNet(Network):
    """Fourteen residual blocks of dilated convolutions.

    Parameters
    ----------
    n_filters : int
        The number of feature maps in the first blocks. The last blocks have three times as many.
    """

    title = "ResNet"

    def __init__(self, n_chans: int, n_classes: int, n_filters: PositiveInt = 48) -> None:
        super().__init__()
        widths = [n_filters * factor for factor in (1, 1, 2, 3, 3, 3, 3, 3)]
        blocks = [
            ResidualBlock(n_maps, n_out, 2**stage)
            for stage, (n_in, n_out) in enumerate(pairwise(widths))
            for n_maps in (n_in, n_out)
        ]
        self.base = nn.Sequential(
            TemporalSpatial(
                Conv(1, n_filters, 3, "same"), SpatialConv(n_filters, n_filters, n_chans)
            ),
            NormELU(n_filters),
            *blocks[:-1],
        )
        self.top = nn.Sequential(blocks[-1], nn.AdaptiveAvgPool1d(1), nn.Flatten())
        self.final_layer = nn.Linear(widths[-1], n_classes)
        he_normal(self)

    def spatial_filters(self, x: Tensor) -> Tensor:
        return self.base[0](x)
