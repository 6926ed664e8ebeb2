"""EEGNet. The defaults are the multi-branch paper's; `conf/model/eegnet.yaml` has MIN2Net's."""

from typing import Any, Literal

from pydantic import PositiveFloat, PositiveInt
from torch import Tensor, nn

from mibench.layers import (
    BatchNorm,
    Conv,
    Dropout,
    NormELU,
    SpatialConv,
    TemporalNormSpatial,
    glorot,
    max_norm,
)
from mibench.models.base import Network
from mibench.models.construction import Rate


class EEGNet(Network):
    """Temporal filters, spatial filters for each of them, and a separable convolution.

    Parameters
    ----------
    f1 : int
        The number of temporal filters, before it is multiplied by `width`.
    width : float
        A factor on `f1`, which makes the network wider or narrower.
    depth : int
        The number of spatial filters for each temporal filter.
    kernels : (int, int)
        The lengths of the temporal filters and of the separable convolution, in samples.
    pools : (int, int)
        The lengths of the two poolings, in samples.
    padding : str
        `same` keeps the length of the signal. `half` adds half a filter's length at each end.
    dropout : float
        The dropout rate.
    head_norm : float or None
        The largest norm of the last layer's weights for one class.
    momentum : float
        The momentum of the batch normalisation, as PyTorch defines it.
    """

    title = "EEGNet"
    citations = ("lawhern2018",)

    @staticmethod
    def derived_sizes(settings: dict[str, Any], n_chans: int, n_classes: int) -> dict[str, Any]:
        f1 = round((settings["f1"] or 16) * (settings["width"] or 1))
        return {"f1": max(f1, 1), "width": None}

    def __init__(
        self,
        n_chans: int,
        n_times: int,
        n_classes: int,
        f1: PositiveInt = 16,
        width: PositiveFloat = 1.0,
        depth: PositiveInt = 2,
        kernels: tuple[PositiveInt, PositiveInt] = (64, 16),
        pools: tuple[PositiveInt, PositiveInt] = (8, 8),
        padding: Literal["same", "half"] = "half",
        dropout: Rate = 0.25,
        head_norm: PositiveFloat | None = 0.5,
        momentum: Rate = 0.01,
    ) -> None:
        super().__init__()
        f1 = EEGNet.derived_sizes({"f1": f1, "width": width}, n_chans, n_classes)["f1"]
        self.n_maps = f2 = f1 * depth
        norm: dict[str, Any] = {"eps": 1e-3, "momentum": momentum}
        self.base = nn.Sequential(
            TemporalNormSpatial(
                Conv(1, f1, kernels[0], padding, bias=False),
                BatchNorm(f1, **norm),
                max_norm(SpatialConv(f1, f2, n_chans, groups=f1), 1),
            ),
            NormELU(f2, pools[0], **norm),
        )
        self.top: nn.Sequential = nn.Sequential(
            Dropout(dropout),
            Conv(f2, f2, kernels[1], padding, bias=False, groups=f2),
            Conv(f2, f2, 1, bias=False),
            NormELU(f2, pools[1], **norm),
            Dropout(dropout),
            nn.Flatten(),
        )
        n_features = self.count_features(n_chans, n_times)
        self.final_layer = max_norm(nn.Linear(n_features, n_classes), head_norm)
        glorot(self)

    def spatial_filters(self, x: Tensor) -> Tensor:
        return self.base[0](x)
