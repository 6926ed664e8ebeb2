"""Activations and dropout, from the few CPU kernels that run at memory speed."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from mibench.layers._precision import in_float32
from mibench.layers.form import TwoForms, chunks, run_loop


def elu_and_slope(x: Tensor, out: Tensor, slope: Tensor) -> None:
    # exp2 is three times faster than the expm1 in PyTorch's ELU, and is the slope as well.
    torch.mul(x, math.log2(math.e), out=slope).clamp_(max=0).exp2_()
    torch.maximum(slope - 1, x, out=out)


class _Elu(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, training: bool) -> Tensor:
        y, ctx.slope = torch.empty_like(x), torch.empty_like(x)
        if training and x.stride() == y.stride():  # without gaps, whatever its axes' order
            run_loop("elu", *(each.as_strided([x.numel()], [1]) for each in (x, y, ctx.slope)))
            return y
        for piece in chunks(len(x), x[0].numel()):
            elu_and_slope(x[piece], y[piece], ctx.slope[piece])
        return y

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None]:
        return ctx.slope * grad, None


class _EluError(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, target: Tensor) -> Tensor:
        x = x.mT.contiguous()  # as a transposed convolution leaves it
        ctx.slope, sums = torch.empty_like(x), x.new_empty(len(x))
        run_loop("elu_error", x, target.contiguous(), ctx.slope, sums)
        return sums.sum() / x.numel()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None]:
        return (ctx.slope * (grad * (2 / ctx.slope.numel()))).mT, None


class ELU(TwoForms, nn.ELU):
    min_size = 5_000

    def forward(self, x: Tensor) -> Tensor:
        return _Elu.apply(x, self.training) if self.takes_fast_form(x) else super().forward(x)

    def mean_square_error(self, x: Tensor, target: Tensor) -> Tensor:
        """Of this layer's output, against a `target` of the same (batch, maps, time)."""
        fixed = target.shape == x.shape and not target.requires_grad
        if self.training and fixed and self.takes_fast_form(x):
            return _EluError.apply(x, target)
        return (self(x) - target).square().mean()


class _Drop(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, draws: Tensor, p: float) -> Tensor:
        ctx.kept, y = (draws, p), x.new_empty(x.shape)
        threshold = round(p * 2**16) - 2**15
        run_loop("drop", x.contiguous().view(-1), draws, threshold, 1 / (1 - p), y.view(-1))
        return y

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None]:
        return _Drop.apply(grad, *ctx.kept), None, None


class Dropout(TwoForms, nn.Dropout):
    """Dropout from 16 random bits a value, so that its rate is `p` to within 1 in 65,536."""

    min_size = 2_000

    def forward(self, x: Tensor) -> Tensor:
        if not (self.training and 0 < self.p < 1 and self.takes_fast_form(x)):
            return super().forward(x)
        bits = torch.empty(x.numel() // 4 + 1, dtype=torch.int64).random_(-(2**63), None)
        return _Drop.apply(x, bits.view(torch.int16), self.p)


class _Square(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor) -> Tensor:
        ctx.save_for_backward(x)
        return x * x

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Tensor:
        return (ctx.saved_tensors[0] * grad).mul_(2)


class Square(TwoForms, nn.Module):
    @in_float32
    def forward(self, x: Tensor) -> Tensor:
        return _Square.apply(x) if self.takes_fast_form(x) else x * x


class Log(nn.Module):
    @in_float32
    def forward(self, x: Tensor) -> Tensor:
        return x.clamp(min=1e-6).log()
