"""Keeps the parts of a network that half precision would spoil in float32."""

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

import torch
from torch import Tensor

Function = TypeVar("Function", bound=Callable[..., Any])


def in_float32(function: Function) -> Function:
    """Under mixed precision, run `function` without it, on float32 copies of half tensors.

    In float16, squares overflow from 256 on, and small constants such as 1e-12 become zero.
    """

    @wraps(function)
    def wrapped(*arguments: Any, **keywords: Any) -> Any:
        given = (*arguments, *keywords.values())
        kind = next((each.device.type for each in given if isinstance(each, Tensor)), "cpu")
        if not (torch.amp.is_autocast_available(kind) and torch.is_autocast_enabled(kind)):
            return function(*arguments, **keywords)
        keywords = {name: _widened(each) for name, each in keywords.items()}
        with torch.autocast(kind, enabled=False):
            return function(*map(_widened, arguments), **keywords)

    return cast(Function, wrapped)


def _widened(value: Any) -> Any:
    is_half = isinstance(value, Tensor) and value.dtype in (torch.float16, torch.bfloat16)
    return value.float() if is_half else value
