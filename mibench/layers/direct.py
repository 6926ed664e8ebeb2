"""Convolution tap by tap in compiled loops, which beats the FFT for few maps or few taps."""

from typing import Any

import torch
from torch import Tensor

from mibench.layers.form import run_loop
from mibench.layers.fourier import Padding

MAX_TAPS = 80  # of a depthwise kernel; beyond them the FFT wins


def lagged_products(y: Tensor, x: Tensor, left: int, shape: tuple[int, ...]) -> Tensor:
    """y[t] * x[t + k - left] summed over batch and time: float64, of a weight's `shape`."""
    sums = torch.zeros(shape, dtype=torch.float64)
    run_loop("add_lagged_products", y.contiguous(), x.contiguous(), left, sums)
    return sums


def _filtered(x: Tensor, weight: Tensor, bias: Tensor | None, left: int, n_out: int) -> Tensor:
    y = x.new_empty(len(x), len(weight), n_out)
    bias = x.new_zeros(len(weight)) if bias is None else bias.contiguous()
    run_loop("filter_rows", x, weight.contiguous(), bias, left, y)
    return y


class DirectConv(torch.autograd.Function):
    """(batch, n_in, time) with weight (n_out, n_in, size), or (n_in, 1, size) if depthwise.

    The caller sees to it that the shapes fit, since the loops check no index.
    """

    @staticmethod
    def forward(ctx: Any, x: Tensor, weight: Tensor, bias: Tensor | None, pad: Padding) -> Tensor:
        size, x, ctx.left = weight.shape[-1], x.contiguous(), pad[0]
        ctx.save_for_backward(x, weight)
        return _filtered(x, weight, bias, pad[0], x.shape[-1] + sum(pad) - size + 1)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        (x, weight), grad, grad_x = ctx.saved_tensors, grad.contiguous(), None
        if ctx.needs_input_grad[0]:
            adjoint = weight.transpose(0, 1) if weight.shape[1] == x.shape[1] else weight
            left = weight.shape[-1] - 1 - ctx.left
            grad_x = _filtered(grad, adjoint.flip(2), None, left, x.shape[-1])
        grad_weight = lagged_products(grad, x, ctx.left, weight.shape).to(x.dtype)
        return grad_x, grad_weight, grad.sum((0, 2)) if ctx.needs_input_grad[2] else None, None
