"""FBMSNet: FBCNet behind temporal filters of four lengths, trained with a centre loss."""

from collections.abc import Collection

import torch
from pydantic import PositiveInt
from torch import Tensor, nn

from mibench.data.preprocess import Edges
from mibench.layers import BatchNorm, Conv, max_norm
from mibench.losses._terms import CentreLoss
from mibench.models.base import Batch
from mibench.models.fbcnet import FilterBankNetwork, variance_features


class MixedConv(nn.Module):
    """Groups of 3, 2, 2 and 2 bands, each to 9 normalised maps, on every electrode alike."""

    def __init__(self) -> None:
        super().__init__()
        self.n_bands = [3, 2, 2, 2]
        self.groups = nn.ModuleList(
            nn.Sequential(Conv(n_bands, 9, size, "same", bias=False), BatchNorm(9))
            for n_bands, size in zip(self.n_bands, (15, 31, 63, 125), strict=True)
        )

    def forward(self, x: Tensor) -> Tensor:
        n_trials, _, n_chans, n_times = x.shape
        parts = x.transpose(1, 2).flatten(0, 1).split(self.n_bands, dim=1)
        maps = [group(part) for group, part in zip(self.groups, parts, strict=True)]
        return torch.cat([m.view(n_trials, n_chans, -1, n_times).transpose(1, 2) for m in maps], 1)


class FBMSNet(FilterBankNetwork):
    """FBCNet with temporal filters of four lengths before it, and with a centre loss.

    Parameters
    ----------
    depth : int
        The number of spatial filters for each of the 36 temporal feature maps.
    n_windows : int
        The number of time windows in which the log-variance is taken.
    latent_layer : bool
        Add the linear layer at which AlphaGrad and AdaMT compare the gradients of the losses.
    """

    title = "FBMSNet"
    citations = ("liu2022",)
    loss_names = ("metric", "classification")

    def __init__(
        self,
        n_chans: int,
        n_classes: int,
        sfreq: float,
        depth: PositiveInt = 8,
        n_windows: PositiveInt = 4,
        latent_layer: bool = False,
        edges: Edges = "wrap",
    ) -> None:
        super().__init__(sfreq, edges)
        n_maps = 36 * depth
        n_features = n_maps * n_windows
        self.base = nn.Sequential(MixedConv(), *variance_features(36, n_maps, n_chans, n_windows))
        self.top = nn.Linear(n_features, n_features) if latent_layer else nn.Identity()
        self.final_layer = max_norm(nn.Linear(n_features, n_classes), 0.5)
        self.centre_loss = CentreLoss(n_classes, n_features)

    @property
    def shared_weight(self) -> Tensor | None:
        return self.top.weight if isinstance(self.top, nn.Linear) else None

    def losses(self, batch: Batch, wanted: Collection[str]) -> tuple[Tensor, dict[str, Tensor]]:
        features = self.embed(batch.inputs)
        logits = self.final_layer(features)
        losses = {"classification": self.cross_entropy(logits, batch.labels)}
        if "metric" in wanted:
            losses["metric"] = self.centre_loss(features, batch.labels)
        return logits, losses

    def spatial_filters(self, x: Tensor) -> Tensor:
        return self.base[:2](x)
