"""EEG-TCNet: EEGNet's trunk, then a causal temporal convolutional network."""

from pydantic import PositiveFloat, PositiveInt
from torch import Tensor, nn

from mibench.layers import ELU, Conv, Dropout, NormELU, he_normal, max_norm
from mibench.models.base import Network
from mibench.models.construction import Rate
from mibench.models.eegnet import EEGNet


class CausalBlock(nn.Module):
    def __init__(self, n_in: int, n_out: int, dilation: int, dropout: float) -> None:
        super().__init__()
        self.body = nn.Sequential()
        for n_maps in (n_in, n_out):
            conv = he_normal(Conv(n_maps, n_out, 4, "causal", dilation=dilation))
            self.body.extend([conv, NormELU(n_out), Dropout(dropout)])
        self.shortcut = nn.Identity() if n_in == n_out else Conv(n_in, n_out, 1)
        self.elu = ELU()

    def forward(self, x: Tensor) -> Tensor:
        return self.elu(self.body(x) + self.shortcut(x))


class EEGTCNet(Network):
    """EEGNet's convolutions, followed by a causal temporal convolutional network (TCN).

    Parameters
    ----------
    f1 : int
        The number of temporal filters, before it is multiplied by `width`.
    width : float
        A factor on `f1`, which makes the network wider or narrower.
    dropout : float
        The dropout rate in EEGNet's layers.
    tcn_maps : int
        The number of feature maps in the TCN.
    tcn_dropout : float
        The dropout rate in the TCN.
    """

    title = "EEG-TCNet"
    citations = ("ingolfsson2020",)

    def __init__(
        self,
        n_chans: int,
        n_times: int,
        n_classes: int,
        f1: PositiveInt = 16,
        width: PositiveFloat = 0.5,
        dropout: Rate = 0.2,
        tcn_maps: PositiveInt = 12,
        tcn_dropout: Rate = 0.3,
    ) -> None:
        super().__init__()
        trunk = EEGNet(n_chans, n_times, n_classes, f1, width, 2, (32, 16), (8, 8), "same", dropout)
        self.base = nn.Sequential(trunk.base, trunk.top[:-1])
        self.top = nn.Sequential(
            CausalBlock(trunk.n_maps, tcn_maps, 1, tcn_dropout),
            CausalBlock(tcn_maps, tcn_maps, 2, tcn_dropout),
            LastStep(),
        )
        self.final_layer = max_norm(nn.Linear(tcn_maps, n_classes), 0.25)

    def spatial_filters(self, x: Tensor) -> Tensor:
        return self.base.get_submodule("0.0")(x)


class LastStep(nn.Module):
    def forward(self, x: Tensor) -> Tensor:
        return x[..., -1]
