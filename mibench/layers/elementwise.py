"""Activations, normalisation and dropout, from the few CPU kernels that run at memory speed."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from mibench.layers.form import TwoForms


class _Elu(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor) -> Tensor:
        # exp2 is three times faster than the expm1 in PyTorch's ELU, and is the slope as well.
        slope = (x * math.log2(math.e)).clamp_(max=0).exp2_()
        ctx.save_for_backward(slope)
        return (slope - 1).clamp_(min=x)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Tensor:
        return ctx.saved_tensors[0] * grad


class ELU(TwoForms, nn.ELU):
    def forward(self, x: Tensor) -> Tensor:
        return _Elu.apply(x) if self.takes_fast_form(x) else super().forward(x)


class _Normalise(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, weight: Tensor, bias: Tensor, norm: "BatchNorm") -> Tensor:
        count = x.numel() // x.shape[1]
        mean = x.sum((0, 2)) / count
        centred = x - mean[:, None]
        variance = torch.linalg.vector_norm(centred, dim=2).square_().sum(0) / count
        norm.track(mean, variance, count)
        inverse = (variance + norm.eps).rsqrt_()
        scale = weight * inverse
        ctx.save_for_backward(centred, inverse, scale)
        return (centred * scale[:, None]).add_(bias[:, None])

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        centred, inverse, scale = ctx.saved_tensors
        count = grad.numel() // grad.shape[1]
        grad_x = centred * grad
        grad_weight, grad_bias = grad_x.sum((0, 2)) * inverse, grad.sum((0, 2))
        torch.mul(centred, (grad_weight * inverse * scale / -count)[:, None], out=grad_x)
        grad_x.addcmul_(grad, scale[:, None]).sub_((grad_bias * scale / count)[:, None])
        return grad_x, grad_weight, grad_bias, None


class BatchNorm(TwoForms, nn.BatchNorm1d):
    min_size = 60_000
    running_mean: Tensor
    running_var: Tensor
    num_batches_tracked: Tensor
    momentum: float

    def forward(self, x: Tensor) -> Tensor:
        if self.training and self.takes_fast_form(x):
            return _Normalise.apply(x, self.weight, self.bias, self)
        return super().forward(x)

    @torch.no_grad()
    def track(self, mean: Tensor, variance: Tensor, count: int) -> None:
        """Move the running statistics toward a batch's mean and biased variance."""
        self.running_mean.lerp_(mean, self.momentum)
        self.running_var.lerp_(variance * (count / (count - 1)), self.momentum)
        self.num_batches_tracked += 1


class Dropout(TwoForms, nn.Dropout):
    """Dropout from 16 random bits a value, so that its rate is `p` to within 1 in 65,536."""

    min_size = 2_000

    def forward(self, x: Tensor) -> Tensor:
        if not (self.training and 0 < self.p < 1 and self.takes_fast_form(x)):
            return super().forward(x)
        bits = torch.empty(x.numel() // 4 + 1, dtype=torch.int64).random_(-(2**63), None)
        draws = bits.view(torch.int16)[: x.numel()].view(x.shape).to(x.dtype)
        return x * draws.ge_(round(self.p * 2**16) - 2**15).mul_(1 / (1 - self.p))


class Square(nn.Module):
    def forward(self, x: Tensor) -> Tensor:
        return x * x


class Log(nn.Module):
    def forward(self, x: Tensor) -> Tensor:
        return x.clamp(min=1e-6).log()
