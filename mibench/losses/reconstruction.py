"""The mean squared error, in one pass each way."""

from typing import Any

import torch
from torch import Tensor


class _MeanSquare(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, error: Tensor) -> Tensor:
        ctx.save_for_backward(error)
        return (error * error).sum() / error.numel()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Tensor:
        (error,) = ctx.saved_tensors
        return error * (grad * (2 / error.numel()))


def mean_square(error: Tensor) -> Tensor:
    return _MeanSquare.apply(error)
