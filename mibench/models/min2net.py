"""MIN2Net: an autoencoder whose latent vector also serves metric learning and classification."""

from collections.abc import Collection
from typing import Any, ClassVar, Literal

from pydantic import PositiveFloat, PositiveInt
from torch import Tensor, nn

from mibench.errors import MibenchError
from mibench.layers import ELU, BatchNorm, Conv, Fused, MeanPool, TransposedConv, glorot, max_norm
from mibench.losses._terms import mean_square, normalised_triplet, semi_hard_triplet
from mibench.models.base import Batch, Network

LatentSize = PositiveInt | Literal["channels"] | None


class _MultiTaskAutoencoder(Network):
    figures = ("reconstruction",)
    loss_names = ("reconstruction", "metric", "classification")
    top: nn.Linear
    decoder: nn.Module

    def __init__(
        self, n_chans: int, n_times: int, n_maps: int, latent_dim: int, momentum: float
    ) -> None:
        super().__init__()
        self.stride = max(n_times // 100, 1)
        self.n_steps = n_times // self.stride // 4
        if self.n_steps < 1:
            raise MibenchError("MIN2Net needs at least 4 samples per trial. Raise preprocess.tmax.")
        self.base = Fused(
            max_norm(Conv(n_chans, n_chans, 64, "same"), 2),
            ELU(),
            BatchNorm(n_chans, momentum=momentum),
            MeanPool(self.stride),
            max_norm(Conv(n_chans, n_maps, 32, "same"), 2),
            ELU(),
            BatchNorm(n_maps, momentum=momentum),
            MeanPool(4),
            nn.Flatten(),
        )
        self.top = max_norm(nn.Linear(n_maps * self.n_steps, latent_dim), 0.5)

    def spatial_filters(self, x: Tensor) -> Tensor:
        return self.base[0](x)

    @property
    def shared_weight(self) -> Tensor:
        return self.top.weight

    def reconstruct(self, x: Tensor) -> Tensor:
        """The decoder's version of `x`, less any last samples that the pooling leaves out."""
        return self.decoder(self.embed(x))

    def triplet(self, latent: Tensor, labels: Tensor) -> Tensor:
        raise NotImplementedError

    def losses(self, batch: Batch, wanted: Collection[str]) -> tuple[Tensor, dict[str, Tensor]]:
        latent = self.embed(batch.inputs)
        logits = self.final_layer(latent)
        losses = {"classification": self.cross_entropy(logits, batch.labels)}
        if "metric" in wanted:
            losses["metric"] = self.triplet(latent, batch.labels)
        if "reconstruction" in wanted:
            losses["reconstruction"] = self._reconstruction_error(latent, batch.inputs)
        return logits, losses

    def _reconstruction_error(self, latent: Tensor, x: Tensor) -> Tensor:
        *layers, last = self.decoder if type(self.decoder) is nn.Sequential else [self.decoder]
        decoded = latent
        for layer in layers:
            decoded = layer(decoded)
        if isinstance(last, ELU):  # which is then one pass with the error
            return last.mean_square_error(decoded, x[..., : decoded.shape[-1]])
        decoded = last(decoded)
        return mean_square(decoded - x[..., : decoded.shape[-1]])


class MIN2Net(_MultiTaskAutoencoder):
    """An autoencoder whose latent vector is also trained by a triplet loss, and classified.

    Parameters
    ----------
    latent_dim : int, "channels" or None
        The size of the latent vector: a number, or `channels` for the number of channels. By
        default, it is the number of channels with two classes, and 64 with more.
    margin : float
        The margin of the triplet loss.
    """

    title = "MIN2Net"
    citations = ("autthasan2022",)
    requires: ClassVar = {"margin": "loss.beta2"}
    reference_rank = 1

    @staticmethod
    def derived_sizes(settings: dict[str, Any], n_chans: int, n_classes: int) -> dict[str, Any]:
        size = settings["latent_dim"] or (n_chans if n_classes == 2 else 64)
        return {"latent_dim": n_chans if size == "channels" else size}

    def __init__(
        self,
        n_chans: int,
        n_times: int,
        n_classes: int,
        latent_dim: LatentSize = None,
        margin: PositiveFloat = 1.0,
    ) -> None:
        size = MIN2Net.derived_sizes({"latent_dim": latent_dim}, n_chans, n_classes)["latent_dim"]
        super().__init__(n_chans, n_times, 10, size, momentum=0.9)
        self.margin = margin
        self.decoder = nn.Sequential(
            max_norm(nn.Linear(size, 10 * self.n_steps), 0.5),
            ELU(),
            nn.Unflatten(1, (10, self.n_steps)),
            max_norm(TransposedConv(10, 10, 64, stride=4), 2),
            ELU(),
            max_norm(TransposedConv(10, n_chans, 32, self.stride), 2),
            ELU(),
        )
        self.final_layer = max_norm(nn.Linear(size, n_classes), 0.5)
        glorot(self)

    def triplet(self, latent: Tensor, labels: Tensor) -> Tensor:
        return semi_hard_triplet(latent, labels, self.margin)


class MIN2NetV2(_MultiTaskAutoencoder):
    """The variant of MIN2Net that the AlphaGrad paper uses.

    Parameters
    ----------
    latent_dim : int, "channels" or None
        The size of the latent vector: a number, or `channels` for the number of channels. By
        default, it is half the product of the numbers of channels and classes.
    margin : float
        The margin of the triplet loss.
    """

    title = "MIN2Net v2"
    citations = ("autthasan2022", "chaisaen2025")
    requires: ClassVar = MIN2Net.requires

    @staticmethod
    def derived_sizes(settings: dict[str, Any], n_chans: int, n_classes: int) -> dict[str, Any]:
        size = settings["latent_dim"] or n_chans * n_classes // 2
        return {"latent_dim": n_chans if size == "channels" else size}

    def __init__(
        self,
        n_chans: int,
        n_times: int,
        n_classes: int,
        latent_dim: LatentSize = None,
        margin: PositiveFloat = 1.0,
    ) -> None:
        size = MIN2NetV2.derived_sizes({"latent_dim": latent_dim}, n_chans, n_classes)["latent_dim"]
        n_maps = max(n_chans // 2, 1)
        super().__init__(n_chans, n_times, n_maps, size, momentum=0.1)
        self.margin = margin
        # ELU commutes with repeating samples, and is cheaper before it.
        self.decoder = nn.Sequential(
            max_norm(nn.Linear(size, n_maps * self.n_steps), 0.5),
            nn.Unflatten(1, (n_maps, self.n_steps)),
            max_norm(Conv(n_maps, n_maps, 64, "same"), 1),
            ELU(),
            nn.Upsample(scale_factor=4),
            max_norm(Conv(n_maps, n_chans, 32, "same"), 1),
            ELU(),
            nn.Upsample(scale_factor=self.stride),
        )
        self.final_layer = max_norm(nn.Linear(size, n_classes), 0.5)

    def triplet(self, latent: Tensor, labels: Tensor) -> Tensor:
        return normalised_triplet(latent, labels, self.margin)
