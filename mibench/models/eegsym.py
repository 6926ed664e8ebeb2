"""EEGSym: one network for both hemispheres, merged at the end.

Tensors are (batch, hemisphere, electrode, feature, time). That makes each of the paper's 3-D
convolutions a 1-D one over a folded batch, or a matrix product.
"""

import torch
from pydantic import PositiveInt
from torch import Tensor, nn

from mibench.data.channels import hemispheres
from mibench.errors import MibenchError
from mibench.layers import Conv, Dropout, MeanPool, MultiScale, NormELU, glorot, he_normal
from mibench.models._eegsym_weights import fetch_released, read_weights
from mibench.models.base import Network
from mibench.models.construction import Rate


class AlongTime(nn.Sequential):
    """Layers for (batch, feature, time), applied to every hemisphere and electrode."""

    def forward(self, x: Tensor) -> Tensor:
        y = super().forward(x.flatten(0, 2))
        return y.reshape(*x.shape[:3], *y.shape[1:])


class AcrossElectrodes(nn.Module):
    """A convolution over the electrodes of `n_sides` hemispheres, which leaves one of each."""

    def __init__(self, n_maps: int, n_sides: int, n_electrodes: int, groups: int = 1) -> None:
        super().__init__()
        self.groups = groups
        self.weight = nn.Parameter(torch.empty(n_maps, n_maps // groups, n_sides * n_electrodes))

    def forward(self, x: Tensor) -> Tensor:
        n_maps, n_times = x.shape[-2:]
        sites = x.reshape(-1, self.weight.shape[-1], n_maps, n_times)
        if self.groups == n_maps:
            y = (sites * self.weight.permute(2, 0, 1)).sum(1)
        else:
            # The few grouped filters that remain are small, so a block-diagonal matrix will do.
            group = torch.arange(n_maps, device=x.device) // (n_maps // self.groups)
            dense = self.weight.repeat(1, self.groups, 1) * (group[:, None] == group)[..., None]
            y = dense.mT.flatten(1).expand(sites.shape[0], -1, -1) @ sites.flatten(1, 2)
        return y.view(x.shape[0], -1, 1, n_maps, n_times)


class Sum(nn.ModuleList):
    """The broadcast sum of its branches."""

    def forward(self, x: Tensor) -> Tensor:
        return self[0](x) + self[1](x)


class EEGSym(Network):
    """Processes both hemispheres with the same weights, and merges them at the end.

    It takes any montage in which each lateral electrode has its opposite.

    Parameters
    ----------
    n_filters : int
        The number of filters in each branch of an inception block. It must be a multiple of 8.
    dropout : float
        The dropout rate.
    """

    title = "EEGSym"
    citations = ("perezvelasco2022",)
    reference_rank = 1
    released_weights = staticmethod(fetch_released)  # for model.weights=released
    read_weights = staticmethod(read_weights)  # for model.weights=FILE
    sides: Tensor

    def __init__(
        self,
        n_times: int,
        n_classes: int,
        ch_names: list[str],
        n_filters: PositiveInt = 24,
        dropout: Rate = 0.4,
    ) -> None:
        super().__init__()
        if n_times < 64:
            raise MibenchError("EEGSym needs at least 64 samples per trial. Raise preprocess.tmax.")
        if n_filters % 8:
            raise MibenchError(f"model.n_filters={n_filters} is not valid. Use a multiple of 8.")
        left, central, right = hemispheres(ch_names)
        self.register_buffer("sides", torch.tensor([left + central, right + central]), False)
        n_electrodes, n_steps = len(left + central), n_times // 64
        wide, middle, narrow = 3 * n_filters, 3 * n_filters // 2, 3 * n_filters // 4

        def unit(conv: nn.Module, n_maps: int, grouped: bool = False) -> nn.Module:
            conv = glorot(conv) if grouped else he_normal(conv)
            after = NormELU(n_maps, eps=1e-3, momentum=0.01), Dropout(dropout)
            if isinstance(conv, AcrossElectrodes):
                return nn.Sequential(conv, AlongTime(*after))
            return AlongTime(conv, *after)

        def temporal(n_in: int, n_out: int, size: int, padding: str = "valid") -> nn.Module:
            return unit(Conv(n_in, n_out, size, padding, bias=False), n_out)

        def spatial(n_maps: int, n_sides: int, groups: int = 1) -> nn.Module:
            return unit(AcrossElectrodes(n_maps, n_sides, n_electrodes, groups), n_maps, groups > 1)

        def skip(branch: nn.Module) -> nn.Module:
            return Sum([nn.Identity(), branch])

        def inception(n_in: int, sizes: tuple[int, ...]) -> list[nn.Module]:
            scales = unit(MultiScale(n_in, n_filters, sizes), wide)
            return [skip(scales), AlongTime(MeanPool(2)), skip(spatial(wide, 1, groups=wide))]

        def residual(n_in: int, n_out: int, size: int) -> list[nn.Module]:
            branches = [unit(Conv(n_in, n_out, size, "same"), n_out), temporal(n_in, n_out, 1)]
            return [Sum(branches), AlongTime(MeanPool(2)), skip(spatial(n_out, 1))]

        self.base = nn.Sequential(
            *inception(1, (16, 32, 64)),
            *inception(wide, (4, 8, 16)),
            *residual(wide, middle, 16),
            *residual(middle, middle, 8),
            *residual(middle, narrow, 4),
            skip(temporal(narrow, narrow, 4, "same")),
            AlongTime(MeanPool(2)),
        )
        self.top = nn.Sequential(
            skip(spatial(narrow, 2)),
            skip(spatial(narrow, 2)),
            spatial(narrow, 2, groups=narrow // 2),
            skip(temporal(narrow, narrow, n_steps)),
            unit(Conv(narrow, middle, n_steps, bias=False, groups=narrow), middle, grouped=True),
            *(skip(temporal(middle, middle, 1)) for _ in range(4)),
            nn.Flatten(),
        )
        self.final_layer = glorot(nn.Linear(middle, n_classes))

    def embed(self, x: Tensor) -> Tensor:
        return super().embed(x[:, self.sides, None])
