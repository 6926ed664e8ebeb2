"""Stand-ins for CUDA GPUs and for NVIDIA's driver."""

from functools import cache

import torch

from mibench.training import _devices

NO_KERNEL = "CUDA error: no kernel image is available for execution on the device\nMore advice."
BUSY = "CUDA error: out of memory"


def install_gpus(monkeypatch, *faults):
    """A GPU for each of `faults`: None, or its kernels' error. Returns the list of those tried."""
    ones, tried = torch.ones, []

    def ones_anywhere(*size, device=None, **options):
        if not str(device).startswith("cuda"):
            return ones(*size, device=device, **options)
        tried.append(device.index)
        if faults[device.index]:
            raise RuntimeError(faults[device.index])
        return ones(*size, **options)

    # Lightning must still see no GPU, so only mibench's list is replaced.
    gpus = [torch.device("cuda", index) for index in range(len(faults))]
    monkeypatch.setattr(_devices, "cuda_devices", lambda: gpus)
    monkeypatch.setattr(torch, "ones", ones_anywhere)
    monkeypatch.setattr(torch.cuda, "get_device_name", lambda device: f"Card {device.index}")
    monkeypatch.setattr(_devices, "fault_of", cache(_FAULT_OF))
    monkeypatch.setattr(_devices, "_nvidia_gpu", lambda: "")
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
    return tried


def install_nvidia_smi(monkeypatch, output):
    monkeypatch.setattr(_devices, "_nvidia_gpu", _NVIDIA_GPU)
    monkeypatch.setattr(_devices.shutil, "which", lambda name: name)
    monkeypatch.setattr(_devices.subprocess, "check_output", lambda *_, **__: output)


_FAULT_OF, _NVIDIA_GPU = _devices.fault_of.__wrapped__, _devices._nvidia_gpu.__wrapped__
