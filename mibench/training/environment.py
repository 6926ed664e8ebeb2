"""The process in which a fold trains."""

import ctypes
import gc
import sys
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache

from threadpoolctl import ThreadpoolController


@contextmanager
def fold_environment(n_threads: int, with_torch: bool = True) -> Iterator[None]:
    """A fixed number of threads, since sums depend on it, and no library warnings."""
    with fixed_threads(n_threads, with_torch), warnings.catch_warnings(action="ignore"):
        yield


@contextmanager
def fixed_threads(n_threads: int, with_torch: bool) -> Iterator[None]:
    """Without `with_torch`, PyTorch is left out unless something has imported it."""
    with_torch = with_torch or "torch" in sys.modules
    with ExitStack() as undo:
        if with_torch:
            import torch

            undo.callback(torch.set_num_threads, torch.get_num_threads())
        undo.enter_context(_prepare_process(with_torch).limit(limits=n_threads))
        if with_torch:
            torch.set_num_threads(n_threads)
        yield


@cache
def _prepare_process(with_torch: bool) -> ThreadpoolController:
    """Done again once PyTorch is there, since that brings threads of its own."""
    if sys.platform == "linux" and hasattr(libc := ctypes.CDLL(None), "mallopt"):
        # Keep freed tensors' pages, or each step faults them in anew at up to 40 % of its time.
        trim_threshold, mmap_threshold = -1, -3
        libc.mallopt(trim_threshold, 2**30)
        libc.mallopt(mmap_threshold, 2**30)
    gc.freeze()  # or every full collection walks all of PyTorch's objects
    return ThreadpoolController()
