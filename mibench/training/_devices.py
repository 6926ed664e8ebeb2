"""Which devices work on this machine, and which of them a worker trains on.

PyTorch is imported inside the functions, since a classical model trains without it.
"""

import os
import shutil
import subprocess
import tempfile
import warnings
from contextlib import suppress
from functools import cache
from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING

from filelock import FileLock, Timeout

from mibench.errors import MibenchError
from mibench.settings import Trainer
from mibench.storage import digest

if TYPE_CHECKING:
    import torch

_BUILDS = "https://pytorch.org/get-started/locally"


def pick_device(settings: Trainer) -> str:
    """The kind of device: "cpu", "cuda" or "mps". Ask where the fold runs, not on a login node."""
    return _choose(settings, 0).type


def claim_device(settings: Trainer) -> "torch.device":
    """As `pick_device`, with the processes of one machine dealt in turn to its usable GPUs."""
    has_choice = settings.accelerator in ("auto", "cuda") and len(cuda_devices()) > 1
    return _choose(settings, _seat()[0] if has_choice else 0)


def _choose(settings: Trainer, seat: int) -> "torch.device":
    import torch

    if settings.accelerator == "mps":
        if not torch.backends.mps.is_available():
            raise MibenchError("PyTorch sees no Apple GPU (mps). Set trainer.accelerator=auto.")
        return torch.device("mps")
    if settings.accelerator != "cpu" and (gpu := _usable_gpu(seat)):
        return gpu
    if settings.accelerator == "cuda":
        raise MibenchError(
            " ".join(cuda_faults())
            or "PyTorch sees no CUDA device. Set trainer.accelerator=auto, or on a cluster ask for "
            "one with launcher.gpus=1."
        )
    if settings.precision == "16-mixed":
        error = "trainer.precision=16-mixed needs a GPU. On the CPU, set it to bf16-mixed."
        raise MibenchError(" ".join([error, *fallback_notes(settings)]))
    return torch.device("cpu")


def _usable_gpu(seat: int) -> "torch.device | None":
    gpus = cuda_devices()
    # A process takes memory on each GPU that it tries, so it tries the others only if it must.
    if gpus and fault_of(gpus[seat % len(gpus)]):
        gpus = [gpu for gpu in gpus if not fault_of(gpu)]
    return gpus[seat % len(gpus)] if gpus else None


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


def cuda_devices() -> "list[torch.device]":
    """Those that PyTorch sees, whether or not it can use them."""
    import torch

    with warnings.catch_warnings(action="ignore"):  # `cuda_faults` explains an old driver
        n_gpus = torch.cuda.device_count() if torch.cuda.is_available() else 0
    return [torch.device("cuda", index) for index in range(n_gpus)]


def describe_device(device: "torch.device") -> str:
    """Such as "cpu" or "cuda:0 (Tesla T4)"."""
    import torch

    if device.type == "cuda":
        with suppress(RuntimeError):  # a broken driver may not even give the name
            return f"{device} ({torch.cuda.get_device_name(device)})"
    return str(device)


def describe_choice(settings: Trainer) -> str:
    """Where this machine's workers will train."""
    device, n_gpus = _choose(settings, 0), len(cuda_devices())
    if device.type == "cuda" and n_gpus > 1:
        return f"{describe_device(device)}; workers share those that are usable among {n_gpus} GPUs"
    return describe_device(device)


@cache
def fault_of(gpu: "torch.device") -> str | None:
    """Why a small kernel fails on `gpu`, and the remedy. PyTorch also lists GPUs it cannot use."""
    import torch

    with warnings.catch_warnings(action="ignore"):
        try:
            torch.ones(2, device=gpu).sum().item()
        except RuntimeError as error:
            cause = str(error).partition("\n")[0].rstrip(".")
            remedy = "Check with nvidia-smi that the GPU is free and that its driver works."
            if "no kernel image" in cause:
                remedy = (
                    f"Install a build of PyTorch that supports this GPU ({_BUILDS}). An old GPU "
                    "needs a build for an older CUDA version, and a new GPU for a newer one."
                )
            name = describe_device(gpu)
            return f"PyTorch {torch.__version__} cannot use {name}: {cause}. {remedy}"
    return None


def cuda_faults() -> list[str]:
    """What keeps PyTorch from each of this machine's NVIDIA GPUs, and the remedy."""
    import torch

    if gpus := cuda_devices():
        return [fault for gpu in gpus if (fault := fault_of(gpu))]
    is_hidden = os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1")
    if is_hidden or not (name := _nvidia_gpu()):
        return []
    found = f"This machine has a GPU ({name}), but PyTorch {torch.__version__}"
    if torch.version.cuda is None:
        return [f"{found} is built without CUDA. To use it, install a CUDA build ({_BUILDS})."]
    return [
        f"{found} does not see it. Check CUDA_VISIBLE_DEVICES, and update the NVIDIA driver to one "
        f"for CUDA {torch.version.cuda}, or install a build for an older CUDA version ({_BUILDS})."
    ]


def fallback_notes(settings: Trainer) -> list[str]:
    """Why `accelerator=auto` takes the CPU, if this machine has a GPU."""
    return cuda_faults() if settings.accelerator == "auto" and not _usable_gpu(0) else []


@cache
def _nvidia_gpu() -> str:
    """The name of the first GPU that NVIDIA's driver lists, or nothing."""
    if program := shutil.which("nvidia-smi"):
        with suppress(OSError, subprocess.SubprocessError):
            query = [program, "--query-gpu=name", "--format=csv,noheader"]
            names = subprocess.check_output(query, stderr=subprocess.DEVNULL, timeout=10)
            return names.decode(errors="replace").partition("\n")[0].strip()
    return ""


def free_memory(device: "torch.device") -> int:
    """The bytes that this process can still take on a GPU; 0 for any other device."""
    import torch

    if device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + cached
    if device.type == "mps":
        return torch.mps.recommended_max_memory() - torch.mps.current_allocated_memory()
    return 0
