"""Batch norm, alone or with the ELU and pooling that follow it, in one compiled loop each way."""

from typing import Any

import torch
from torch import Tensor, nn

from mibench.layers.elementwise import ELU
from mibench.layers.form import TwoForms, run_loop
from mibench.layers.pooling import MeanPool


class _Normalise(torch.autograd.Function):
    """Training-mode batch norm; then, if `pool` is not 0, ELU and the mean of `pool` samples."""

    @staticmethod
    def forward(
        ctx: Any, x: Tensor, weight: Tensor, bias: Tensor, norm: "BatchNorm", pool: int
    ) -> Tensor:
        x, (n_trials, n_maps, n_times) = x.contiguous(), x.shape
        y = x.new_empty(n_trials, n_maps, n_times // max(pool, 1))
        slope = x.new_empty(n_maps, n_trials * y.shape[-1] * pool)
        mean, variance = x.new_empty(n_maps), x.new_empty(n_maps)
        run_loop("normalise", x, weight, bias, norm.eps, pool, y, slope, mean, variance)
        norm.track(mean, variance, n_trials * n_times)
        ctx.save_for_backward(x, weight)
        ctx.kept = norm.eps, pool, slope, mean, variance
        return y

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        x, weight = ctx.saved_tensors
        gradients = [torch.empty_like(each) for each in (x, weight, weight)]
        run_loop("normalise_gradients", grad.contiguous(), x, weight, *ctx.kept, *gradients)
        return *gradients, None, None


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

    def __init__(
        self, n_maps: int, pool: int = 1, eps: float = 1e-5, momentum: float = 0.1
    ) -> None:
        super().__init__(n_maps, eps, momentum)
        self.elu, self.pool = ELU(), MeanPool(pool)

    def forward(self, x: Tensor) -> Tensor:
        if self.takes_fast_form(x):
            return _Normalise.apply(x, self.weight, self.bias, self, self.pool.size)
        return self.pool(self.elu(super().forward(x)))
