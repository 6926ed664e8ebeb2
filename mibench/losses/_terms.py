"""Loss terms: three that draw the features (batch, n_features) of a class together, and the MSE."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from mibench.layers import in_float32


def _pairs(labels: Tensor) -> tuple[Tensor, Tensor]:
    """Masks (batch, batch) of each anchor's positives and negatives."""
    negative = labels[:, None] != labels
    return (~negative).fill_diagonal_(False), negative


@in_float32
def semi_hard_triplet(features: Tensor, labels: Tensor, margin: float) -> Tensor:
    """MIN2Net's triplet loss, on squared distances; zero for a batch without a triplet.

    Each anchor and positive take the nearest negative beyond the positive, or else the farthest.
    """
    norms = (features * features).sum(1)
    distances = torch.addmm(norms[:, None] + norms, features, features.T, alpha=-2).clamp(min=0)
    with torch.no_grad():
        positive, negative = _pairs(labels)
        n_negatives = negative.sum(1, keepdim=True)
        # A search among each anchor's sorted negatives spares the (batch, batch, batch) tensor.
        ranked, order = distances.masked_fill(~negative, torch.inf).sort(1)
        rank = torch.searchsorted(ranked, distances, right=True)
        chosen = order.gather(1, rank.clamp_(max=n_negatives - 1).clamp_(min=0))
        shares = (positive & (n_negatives > 0)).to(features.dtype)
        shares /= shares.sum().clamp_(min=1)
    return ((distances - distances.gather(1, chosen) + margin).relu() * shares).sum()


@in_float32
def normalised_triplet(features: Tensor, labels: Tensor, margin: float) -> Tensor:
    """The mean hinge over all semi-hard triplets of unit-length features; zero if none is."""
    unit = functional.normalize(features, dim=1)
    distances = (2 - 2 * unit @ unit.T).clamp(min=1e-12).sqrt()
    with torch.no_grad():
        positive, negative = _pairs(labels)

        def count(members: Tensor, low: Tensor, high: Tensor) -> Tensor:
            """How many of each anchor's `members` lie strictly between `low` and `high`."""
            ranked = distances.masked_fill(~members, torch.inf).sort(1).values
            between = torch.searchsorted(ranked, high) - torch.searchsorted(ranked, low, right=True)
            return between.clamp(min=0)

        # The hinge is linear in the distances, so it is enough to count how often each is used.
        as_positive = count(negative, distances, distances + margin) * positive
        as_negative = count(positive, distances - margin, distances) * negative
    total = (as_positive * (distances + margin) - as_negative * distances).sum()
    return total / as_positive.sum().clamp(min=1)


class CentreLoss(nn.Module):
    """Half the mean squared distance to each class's centre. Training moves the centres."""

    centres: Tensor

    def __init__(self, n_classes: int, n_features: int, rate: float = 0.1) -> None:
        super().__init__()
        self.register_buffer("centres", torch.randn(n_classes, n_features))
        self.rate = rate

    @in_float32
    def forward(self, features: Tensor, labels: Tensor) -> Tensor:
        offsets = features - self.centres[labels]
        if self.training:
            members = functional.one_hot(labels, len(self.centres)).T.to(features.dtype)
            step = members @ offsets.detach() / (1 + members.sum(1, keepdim=True))
            self.centres += self.rate / len(labels) * step
        return offsets.square().sum() / (2 * len(labels))


class _MeanSquare(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, error: Tensor) -> Tensor:
        ctx.save_for_backward(error)
        return (error * error).sum() / error.numel()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Tensor:
        (error,) = ctx.saved_tensors
        return error * (grad * (2 / error.numel()))


@in_float32
def mean_square(error: Tensor) -> Tensor:
    return _MeanSquare.apply(error)
