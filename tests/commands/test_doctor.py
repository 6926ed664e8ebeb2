"""`mibench doctor`. The GPUs are simulated: each trains on the CPU, with a fault of its own."""

import torch
from gpus import NO_KERNEL, install_gpus

from mibench import __version__
from mibench.layers import use_plain_form
from mibench.training import _device_check, _devices


def round_to_10_bits(layer, inputs):
    (x,) = inputs
    return x + (x.half().float() - x).detach()


def test_each_device_gets_its_verdict(command, tmp_path, monkeypatch):
    install_gpus(monkeypatch, None, None, None, NO_KERNEL)
    for name in ("cuda_devices", "fault_of"):
        monkeypatch.setattr(_device_check, name, getattr(_devices, name))
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: False)
    fit_network = _device_check.fit_network

    def fit_elsewhere(network, *arguments, device):
        if device.index == 0:  # other kernels, which round as NVIDIA's TF32 does
            for layer in use_plain_form(network).modules():
                if isinstance(layer, torch.nn.Conv1d | torch.nn.ConvTranspose1d):
                    layer.register_forward_pre_hook(round_to_10_bits)
        if device.index == 1:  # one layer does not learn
            network.base[0].weight.register_hook(torch.zeros_like)
        if device.index == 2:
            raise RuntimeError("cuDNN is missing")
        return fit_network(network, *arguments, device=torch.device("cpu"))

    monkeypatch.setattr(_device_check, "fit_network", fit_elsewhere)
    status, out, err = command("doctor", tmp_path / "not/yet")
    out = " ".join(out.split())
    assert f"mibench {__version__}" in out and "Free GB" in out and "cpu trains" in out
    for index, verdict in enumerate(["agrees", "differs", "fails", "cannot be used"]):
        assert f"cuda:{index} (Card {index}) {verdict}" in out
    assert "older CUDA" in out and not list(tmp_path.iterdir())
    assert status == 1 and "cuDNN is missing" in err and "Card 1" in err and "Card 0" not in err
