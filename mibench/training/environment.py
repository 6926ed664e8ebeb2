"""The process in which a job trains: its threads, its random generators and its device."""

# ruff: noqa: NPY002
import ctypes
import gc
import os
import random
import sys
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from filelock import FileLock, Timeout
from threadpoolctl import ThreadpoolController

from mibench.errors import MibenchError
from mibench.settings import Trainer
from mibench.storage import digest

if TYPE_CHECKING:
    import torch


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


def pick_device(settings: Trainer) -> str:
    """The kind of device: "cpu", "cuda" or "mps". Ask where the fold runs, not on a login node."""
    import torch

    kind = settings.accelerator
    if kind == "auto":
        kind = "cuda" if torch.cuda.is_available() else "cpu"
    if kind == "cuda" and not torch.cuda.is_available():
        raise MibenchError(
            "PyTorch sees no CUDA device. Set trainer.accelerator=auto, or on a cluster ask for "
            "one with launcher.gpus=1."
        )
    if kind == "mps" and not torch.backends.mps.is_available():
        raise MibenchError("PyTorch sees no Apple GPU (mps). Set trainer.accelerator=auto.")
    if kind == "cpu" and settings.precision == "16-mixed":
        raise MibenchError(
            "trainer.precision=16-mixed needs a GPU. On the CPU, set trainer.precision=bf16-mixed."
        )
    return kind


def claim_device(settings: Trainer) -> "torch.device":
    """As `pick_device`, with the processes of one machine dealt in turn to its visible GPUs."""
    import torch

    kind = pick_device(settings)
    if kind != "cuda":
        return torch.device(kind)
    n_gpus = torch.cuda.device_count()
    return torch.device(kind, _seat()[0] % n_gpus if n_gpus > 1 else 0)


@cache
def _seat() -> tuple[int, FileLock]:
    """The lowest number that no living process with the same GPUs holds, and the hold on it."""
    shared = [os.environ.get(name) for name in ("CUDA_VISIBLE_DEVICES", "SLURM_JOB_ID")]
    prefix = f"mibench-gpu-{digest([str(Path.home()), *shared])}"
    for number in count():
        lock = FileLock(Path(tempfile.gettempdir(), f"{prefix}-{number}"), thread_local=False)
        try:
            lock.acquire(blocking=False)
        except Timeout:
            continue
        break
    return number, lock
