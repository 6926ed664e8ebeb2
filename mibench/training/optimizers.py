"""The optimizer and the schedule that the `trainer` settings describe."""

import math

import torch
from torch import nn
from torch.optim.lr_scheduler import LambdaLR, LRScheduler, ReduceLROnPlateau

from mibench.settings import Trainer


def make_optimizer(network: nn.Module, settings: Trainer) -> torch.optim.Optimizer:
    parameters = [each for each in network.parameters() if each.requires_grad]
    if settings.optimizer == "adadelta":
        return torch.optim.Adadelta(parameters, settings.lr, weight_decay=settings.weight_decay)
    adam = torch.optim.AdamW if settings.optimizer == "adamw" else torch.optim.Adam
    fused = settings.precision == "32"  # in mixed precision, Lightning will not clip a fused one
    return adam(parameters, settings.lr, weight_decay=settings.weight_decay, fused=fused)


def make_scheduler(optimizer: torch.optim.Optimizer, settings: Trainer) -> LRScheduler | None:
    """A scheduler to step once an epoch."""

    def inverse(epoch: int) -> float:
        return (1 + 10 * epoch / settings.max_epochs) ** -0.75

    def cosine(epoch: int) -> float:
        share = (1 + math.cos(math.pi * epoch / settings.max_epochs)) / 2
        return max(share, settings.min_lr / settings.lr) if epoch else 1.0

    if settings.schedule == "constant":
        return None
    if settings.schedule == "plateau":
        return ReduceLROnPlateau(
            optimizer,
            factor=0.5,
            patience=settings.plateau_patience - 1,  # PyTorch acts when its patience is exceeded
            threshold_mode="abs",
            min_lr=settings.min_lr,
            eps=0,
        )
    return LambdaLR(optimizer, inverse if settings.schedule == "inverse" else cosine)
