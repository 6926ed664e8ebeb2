"""The weighted multi-branch network: a shared base, and a branch for each source subject."""

from collections.abc import Collection
from typing import Any, Literal

import numpy as np
import torch
from pydantic import PositiveFloat, PositiveInt
from torch import Tensor, nn

from mibench.errors import MibenchError
from mibench.models.base import TARGET, Batch, Network
from mibench.models.construction import Shape, construct
from mibench.models.deep_convnet import DeepConvNet
from mibench.models.eeg_tcnet import EEGTCNet
from mibench.models.eegnet import EEGNet
from mibench.models.msfbcnn import MSFBCNN
from mibench.models.resnet import ResNet
from mibench.models.shallow_convnet import ShallowConvNet

BACKBONES = {
    "eegnet": EEGNet,
    "shallow_convnet": ShallowConvNet,
    "deep_convnet": DeepConvNet,
    "resnet": ResNet,
    "msfbcnn": MSFBCNN,
    "eeg_tcnet": EEGTCNet,
}
Backbone = Literal["eegnet", "shallow_convnet", "deep_convnet", "resnet", "msfbcnn", "eeg_tcnet"]


class WMB(Network):
    """Shares its first layers, has a branch for each other subject, and mixes their outputs.

    Parameters
    ----------
    backbone : str
        The network that is divided into shared layers and branches.
    weighted : bool
        Learn the weights of the branches. With `false`, they are equal, which the paper calls AMB.
    keep : int, optional
        After training, keep only this many branches, those with the largest weights.
    f1, width : optional
        The backbone's settings of the same names.
    backbone_args : dict, optional
        Further settings of the backbone.
    """

    title = "WMB"
    citations = ("wang_wmb",)
    figures = ("branch weights",)
    loss_names = ("classification",)
    sources: Tensor  # each branch's domain

    @staticmethod
    def reference_rank(settings: dict[str, Any]) -> int:
        """The paper proposes learned weights for all branches, on EEGNet."""
        is_whole = settings["weighted"] and not settings["keep"]
        return 2 + 2 * bool(is_whole) + (settings["backbone"] == "eegnet")

    @staticmethod
    def derived_sizes(settings: dict[str, Any], n_chans: int, n_classes: int) -> dict[str, Any]:
        derive = getattr(BACKBONES.get(settings["backbone"]), "derived_sizes", None)
        return derive(settings, n_chans, n_classes) if derive else {}

    def __init__(
        self,
        shape: Shape,
        backbone: Backbone = "eegnet",
        weighted: bool = True,
        keep: PositiveInt | None = None,
        f1: PositiveInt | None = None,
        width: PositiveFloat | None = None,
        backbone_args: dict[str, Any] | None = None,
    ) -> None:
        super().__init__()
        if not shape.n_sources:
            raise MibenchError(
                "model=wmb needs trials of both the tested subject and other subjects. Use "
                "protocol=multi_source."
            )
        if keep and not weighted:
            raise MibenchError("model.keep ranks branches by weight. Set model.weighted=true.")
        if keep and keep > shape.n_sources:
            raise MibenchError(
                f"model.keep={keep}, but there are {shape.n_sources} branches. Lower it."
            )
        sizes = {name: value for name, value in (("f1", f1), ("width", width)) if value}
        settings = sizes | (backbone_args or {})
        nets = [construct(BACKBONES[backbone], shape, settings) for _ in range(shape.n_sources)]
        self.keep, self.base = keep, nets[0].base
        self.backbone_class: Any = BACKBONES[backbone]
        self.tops = nn.ModuleList(net.top for net in nets)
        self.final_layer: nn.ModuleList = nn.ModuleList(net.final_layer for net in nets)
        self.mixture = nn.Parameter(torch.zeros(len(nets)), requires_grad=weighted)
        self.register_buffer("sources", torch.arange(len(nets)))

    def branch_weights(self) -> dict[int, float]:
        """Each remaining branch's share of the prediction, by its source's domain."""
        return dict(zip(self.sources.tolist(), self.mixture.softmax(0).tolist(), strict=True))

    def spatial_filters(self, x: Tensor) -> Tensor:
        return self.backbone_class.spatial_filters(self, x)  # which reads only the base

    def embed(self, x: Tensor) -> Tensor:
        shared = self.base(x)
        return torch.cat([top(shared) for top in self.tops], dim=1)

    def forward(self, x: Tensor) -> Tensor:
        shared = self.base(x)
        return self._fuse([self._branch(index, shared) for index in range(len(self.tops))])

    def _branch(self, index: int, shared: Tensor) -> Tensor:
        return self.final_layer[index](self.tops[index](shared))

    def _fuse(self, logits: list[Tensor]) -> Tensor:
        """The log of the weighted mean of the branches' probabilities."""
        weighted = torch.stack(logits).log_softmax(2) + self.mixture.log_softmax(0)[:, None, None]
        return weighted.logsumexp(0)

    def losses(self, batch: Batch, wanted: Collection[str]) -> tuple[Tensor, dict[str, Tensor]]:
        if not self.training or bool((batch.domains == TARGET).all()):
            return super().losses(batch, wanted)
        order = batch.domains.argsort(stable=True)
        counts = (batch.domains - TARGET).bincount(minlength=len(self.tops) + 1).tolist()
        target, *sources = self.base(batch.inputs[order]).split(counts)
        target_labels, *source_labels = batch.labels[order].split(counts)
        on_target, branch_losses = [], []
        for index, (source, labels) in enumerate(zip(sources, source_labels, strict=True)):
            # One pass for both, so that they share the branch's batch statistics.
            logits = self._branch(index, torch.cat([source, target]))
            on_target.append(logits[len(source) :])
            branch_losses.append(
                self.cross_entropy(logits[: len(source)], labels)
                + self.cross_entropy(on_target[-1], target_labels)
            )
        fused = self._fuse(on_target)
        loss = 0.5 * torch.stack(branch_losses).mean() + self.cross_entropy(fused, target_labels)
        return fused, {"classification": loss}

    def finish(self) -> None:
        if self.keep:
            self._prune(sorted(self.mixture.topk(self.keep).indices.tolist()))

    def _prune(self, kept: list[int]) -> None:
        self.tops = nn.ModuleList(self.tops[index] for index in kept)
        self.final_layer = nn.ModuleList(self.final_layer[index] for index in kept)
        self.mixture = nn.Parameter(self.mixture.detach()[kept], self.mixture.requires_grad)
        self.sources = self.sources[kept]

    def load_arrays(self, arrays: dict[str, np.ndarray]) -> None:
        self._prune(list(range(len(arrays["sources"]))))
        super().load_arrays(arrays)
