"""Short kernels applied tap by tap in compiled loops, which beats the FFT up to `MAX_TAPS`."""

from typing import Any

import torch
from torch import Tensor

from mibench.layers.form import run_loop
from mibench.layers.fourier import Padding

MAX_TAPS = 80


def lagged_products(y: Tensor, x: Tensor, left: int, size: int) -> Tensor:
    """float64 (maps, size): y[t] * x[t + k - left], summed over the batch and over time."""
    sums = torch.zeros(x.shape[1], size, dtype=torch.float64)
    run_loop("add_lagged_products", y.contiguous(), x.contiguous(), left, sums)
    return sums


def _filtered(x: Tensor, weight: Tensor, bias: Tensor | None, left: int, n_out: int) -> Tensor:
    y, bias = x.new_empty(*x.shape[:2], n_out), x.new_zeros(len(weight)) if bias is None else bias
    run_loop("filter_rows", x, weight.contiguous(), bias, left, y)
    return y


class DirectFilter(torch.autograd.Function):
    """(batch, n_maps, time), each map with its own kernel (n_maps, size) and bias (n_maps,)."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, weight: Tensor, bias: Tensor | None, pad: Padding) -> Tensor:
        if x.shape[1:-1] != weight.shape[:1]:  # the loops check no index
            raise RuntimeError(f"Expected (batch, {len(weight)}, time), not {tuple(x.shape)}.")
        x, ctx.left = x.contiguous(), pad[0]
        ctx.save_for_backward(x, weight)
        return _filtered(x, weight, bias, pad[0], x.shape[-1] + sum(pad) - weight.shape[-1] + 1)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        (x, weight), grad = ctx.saved_tensors, grad.contiguous()
        size = weight.shape[-1]
        grad_x = _filtered(grad, weight.flip(1), None, size - 1 - ctx.left, x.shape[-1])
        grad_weight = lagged_products(grad, x, ctx.left, size).to(x.dtype)
        return grad_x, grad_weight, grad.sum((0, 2)) if ctx.needs_input_grad[2] else None, None
