"""The process in which a job trains: its threads and its random generators."""

# ruff: noqa: NPY002
import ctypes
import random
import sys
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache

import numpy as np
from threadpoolctl import ThreadpoolController

from mibench import _garbage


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
    _garbage.freeze()
    return ThreadpoolController()


@contextmanager
def seeded(seed: int, with_torch: bool = True) -> Iterator[None]:
    """Seed them all, and afterwards give the caller its own back.

    Without `with_torch`, PyTorch's is left out unless something has imported it.
    """
    with ExitStack() as undo:
        if with_torch or "torch" in sys.modules:
            import torch

            undo.callback(torch.set_rng_state, torch.get_rng_state())
            torch.manual_seed(seed)
        undo.callback(np.random.set_state, np.random.get_state())
        undo.callback(random.setstate, random.getstate())
        np.random.seed(seed)
        random.seed(seed)
        yield
