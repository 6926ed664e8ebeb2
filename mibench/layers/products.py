"""Matrix products by NumPy's OpenBLAS, which on these thin shapes beats PyTorch's MKL."""

from typing import Any

import numpy as np
import torch
from torch import Tensor


def product(a: Tensor, b: Tensor) -> Tensor:
    """`a @ b` of CPU tensors, outside autograd. One may lack the other's first axes."""
    # PyTorch aligns its own memory, without which MKL's rounding would vary from run to run.
    out = a.new_empty(*max(a.shape[:-2], b.shape[:-2], key=len), a.shape[-2], b.shape[-1])
    with np.errstate(all="ignore"):  # training reports a loss that is not finite
        np.matmul(a.numpy(), b.numpy(), out=out.numpy())
    return out


class _Mix(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, weight: Tensor, x: Tensor) -> Tensor:
        ctx.save_for_backward(weight, x)
        return product(weight, x)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        weight, x = ctx.saved_tensors
        grad_x = product(weight.mT, grad) if ctx.needs_input_grad[1] else None
        return product(grad, x.mT).sum(0), grad_x


def mix(weight: Tensor, x: Tensor) -> Tensor:
    """`weight` (..., n_out, n_in) times each trial of `x` (batch, ..., n_in, time), on the CPU."""
    return _Mix.apply(weight, x)
