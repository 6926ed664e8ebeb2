"""The process in which a fold trains."""

import ctypes
import gc
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

import torch
from threadpoolctl import ThreadpoolController


@contextmanager
def fold_environment(n_threads: int) -> Iterator[None]:
    """A fixed number of threads, since sums depend on it, and no library warnings."""
    before = torch.get_num_threads()
    with _prepare_process().limit(limits=n_threads), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        torch.set_num_threads(n_threads)
        try:
            yield
        finally:
            torch.set_num_threads(before)


@cache
def _prepare_process() -> ThreadpoolController:
    if sys.platform == "linux" and hasattr(libc := ctypes.CDLL(None), "mallopt"):
        # Keep freed tensors' pages, or each step faults them in anew at up to 40 % of its time.
        trim_threshold, mmap_threshold = -1, -3
        libc.mallopt(trim_threshold, 2**30)
        libc.mallopt(mmap_threshold, 2**30)
    gc.freeze()  # or every full collection walks all of PyTorch's objects
    return ThreadpoolController()
