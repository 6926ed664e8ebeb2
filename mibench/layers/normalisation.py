"""Batch norm, alone or with an ELU and pooling, in one compiled loop each way."""

from typing import Any, cast

import torch
from torch import Tensor, nn

from mibench.layers.elementwise import ELU
from mibench.layers.form import TwoForms, run_loop
from mibench.layers.pooling import MeanPool

BEFORE, NO_ELU, AFTER = -1, 0, 1


class _Normalise(torch.autograd.Function):
    """Training-mode batch norm, with an ELU before or after it; then means of `pool` samples."""

    @staticmethod
    def forward(
        ctx: Any, x: Tensor, weight: Tensor, bias: Tensor, norm: "BatchNorm", elu: int, pool: int
    ) -> Tensor:
        x, (n_trials, n_maps, n_times) = x.contiguous(), x.shape
        y = x.new_empty(n_trials, n_maps, n_times // pool)
        shapes = {BEFORE: x.shape, NO_ELU: (0, 0, 0), AFTER: (n_maps, n_trials, y.shape[2] * pool)}
        kept, mean, variance = x.new_empty(shapes[elu]), x.new_empty(n_maps), x.new_empty(n_maps)
        run_loop("normalise", x, weight, bias, norm.eps, elu, pool, y, kept, mean, variance)
        norm.track(mean, variance, n_trials * n_times)
        ctx.save_for_backward(x, weight)
        ctx.kept = norm.eps, elu, pool, kept, mean, variance
        return y

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        x, weight = ctx.saved_tensors
        gradients = [torch.empty_like(each) for each in (x, weight, weight)]
        run_loop("normalise_gradients", grad.contiguous(), x, weight, *ctx.kept, *gradients)
        return *gradients, None, None, None


class BatchNorm(TwoForms, nn.BatchNorm1d):
    min_size = 10_000
    running_mean: Tensor
    running_var: Tensor
    num_batches_tracked: Tensor
    momentum: float

    def takes_fast_form(self, x: Tensor) -> bool:
        usual = self.affine and self.track_running_stats and self.momentum is not None
        fits = x.ndim == 3 and x.shape[1] == self.num_features  # the loops check no index
        return self.training and usual and fits and super().takes_fast_form(x)

    def forward(self, x: Tensor) -> Tensor:
        if self.takes_fast_form(x):
            return _Normalise.apply(x, self.weight, self.bias, self, NO_ELU, 1)
        return super().forward(x)

    @torch.no_grad()
    def track(self, mean: Tensor, variance: Tensor, count: int) -> None:
        """Move the running statistics toward a batch's mean and biased variance."""
        self.running_mean.lerp_(mean, self.momentum)
        self.running_var.lerp_(variance * (count / (count - 1)), self.momentum)
        self.num_batches_tracked += 1


class NormELU(BatchNorm):
    """Batch norm, ELU, then the mean of every `pool` samples."""

    def __init__(
        self, n_maps: int, pool: int = 1, eps: float = 1e-5, momentum: float = 0.1
    ) -> None:
        super().__init__(n_maps, eps, momentum)
        self.elu, self.pool = ELU(), MeanPool(pool)

    def forward(self, x: Tensor) -> Tensor:
        if self.takes_fast_form(x):
            return _Normalise.apply(x, self.weight, self.bias, self, AFTER, self.pool.size)
        return self.pool(self.elu(super().forward(x)))


class Fused(nn.Sequential):
    """A `Sequential` that trains each run of `ELU`, `BatchNorm` and `MeanPool` in one loop."""

    def forward(self, x: Tensor) -> Tensor:
        layers = list(self)
        while layers:
            if [type(layer) for layer in layers[:3]] == [ELU, BatchNorm, MeanPool]:
                norm, pool = cast(tuple[BatchNorm, MeanPool], layers[1:3])
                if norm.takes_fast_form(x) and pool.size == pool.stride:
                    x = _Normalise.apply(x, norm.weight, norm.bias, norm, BEFORE, pool.size)
                    del layers[:3]
                    continue
            x = layers.pop(0)(x)
        return x
