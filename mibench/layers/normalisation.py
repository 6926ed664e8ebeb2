"""Batch norm, alone or with the ELU and pooling that follow it, a cache-sized chunk at a time."""

from typing import Any

import torch
from torch import Tensor, nn

from mibench.layers.elementwise import ELU, elu_and_slope
from mibench.layers.form import TwoForms, chunks
from mibench.layers.pooling import MeanPool, block_means, spread_over_blocks


class _Normalise(torch.autograd.Function):
    """Training-mode batch norm; then, if `pool` is not 0, ELU and the mean of `pool` samples."""

    @staticmethod
    def forward(
        ctx: Any, x: Tensor, weight: Tensor, bias: Tensor, norm: "BatchNorm", pool: int
    ) -> Tensor:
        (n_trials, n_maps, n_times), pieces = x.shape, chunks(len(x), x[0].numel())
        count, mean = n_trials * n_times, x.sum((0, 2))[:, None] / (n_trials * n_times)
        spreads = torch.cat([torch.linalg.vector_norm(x[piece] - mean, dim=2) for piece in pieces])
        variance = spreads.square_().sum(0) / count
        norm.track(mean[:, 0], variance, count)
        inverse = (variance + norm.eps).rsqrt_()[:, None]
        scale, used = weight[:, None] * inverse, n_times - n_times % max(pool, 1)
        y = x.new_empty(n_trials, n_maps, n_times // max(pool, 1))
        slope = x.new_empty(n_trials, n_maps, used) if pool else None
        for piece in pieces:
            centred = x[piece, :, :used] - mean
            if slope is None:
                torch.add(centred.mul_(scale), bias[:, None], out=y[piece])
                continue
            normal = centred.mul_(scale).add_(bias[:, None])
            elu_and_slope(normal, normal if pool > 1 else y[piece], slope[piece])
            if pool > 1:
                y[piece] = block_means(normal, pool)
        ctx.save_for_backward(x)
        ctx.kept = pieces, mean, inverse, scale, slope, pool, used
        return y

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        (x,), (pieces, mean, inverse, scale, slope, pool, used) = ctx.saved_tensors, ctx.kept

        def at_norm(piece: slice) -> Tensor:
            """The gradient at the batch norm's own output."""
            if pool > 1:
                return spread_over_blocks(grad[piece], pool).mul_(slope[piece])
            return slope[piece] * grad[piece] if pool else grad[piece]

        grad_weight, grad_bias = torch.zeros_like(mean), torch.zeros_like(mean)
        grad_x = x.new_empty(x.shape)
        grad_x[..., used:] = 0
        for piece in pieces:
            errors = at_norm(piece)
            grad_bias += errors.sum((0, 2))[:, None]
            grad_weight += (x[piece, :, :used] - mean).mul_(errors).sum((0, 2))[:, None]
            torch.mul(errors, scale, out=grad_x[piece, :, :used])
        grad_weight *= inverse
        share = -scale / (x.numel() // x.shape[1])
        gain, shift = share * grad_weight * inverse, share * grad_bias
        for piece in pieces:
            grad_x[piece].addcmul_(x[piece] - mean, gain).add_(shift)
        return grad_x, grad_weight[:, 0], grad_bias[:, 0], None, None


class BatchNorm(TwoForms, nn.BatchNorm1d):
    min_size = 100_000
    running_mean: Tensor
    running_var: Tensor
    num_batches_tracked: Tensor
    momentum: float

    def forward(self, x: Tensor) -> Tensor:
        if self.training and self.takes_fast_form(x):
            return _Normalise.apply(x, self.weight, self.bias, self, 0)
        return super().forward(x)

    @torch.no_grad()
    def track(self, mean: Tensor, variance: Tensor, count: int) -> None:
        """Move the running statistics toward a batch's mean and biased variance."""
        self.running_mean.lerp_(mean, self.momentum)
        self.running_var.lerp_(variance * (count / (count - 1)), self.momentum)
        self.num_batches_tracked += 1


class NormELU(BatchNorm):
    """Batch norm, ELU, then the mean of every `pool` samples."""

    min_size = 60_000

    def __init__(
        self, n_maps: int, pool: int = 1, eps: float = 1e-5, momentum: float = 0.1
    ) -> None:
        super().__init__(n_maps, eps, momentum)
        self.elu, self.pool = ELU(), MeanPool(pool)

    def forward(self, x: Tensor) -> Tensor:
        if self.training and self.takes_fast_form(x):
            return _Normalise.apply(x, self.weight, self.bias, self, self.pool.size)
        return self.pool(self.elu(super().forward(x)))
