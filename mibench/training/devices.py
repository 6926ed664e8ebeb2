"""The device on which this process trains."""

import os
import tempfile
from functools import cache
from itertools import count
from pathlib import Path

import torch
from filelock import FileLock, Timeout

from mibench.errors import MibenchError
from mibench.settings import Trainer
from mibench.storage import digest


def pick_device(settings: Trainer) -> str:
    """The kind of device: "cpu", "cuda" or "mps". Ask where the fold runs, not on a login node."""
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


def claim_device(settings: Trainer) -> torch.device:
    """As `pick_device`, with the processes of one machine dealt in turn to its visible GPUs."""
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
