"""The networks against their papers."""

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn import functional

from mibench.config import load_config
from mibench.data.channels import NAMED_SETS
from mibench.models.base import TARGET, Batch
from mibench.models.build import Shape, build_model
from mibench.models.eegsym import AcrossElectrodes
from mibench.models.min2net import MIN2Net

SMALL, WIDE = (20, 400, 2), (22, 1125, 4)


def build(overrides, size, n_sources=0):
    names = NAMED_SETS.get(f"eegsym{size[0]}", [])
    return build_model(load_config(overrides.split()).model, Shape(*size, 100, names, n_sources))


def count(network):
    return sum(each.numel() for each in network.parameters() if each.requires_grad)


@pytest.mark.parametrize(
    ("overrides", "size", "published"),
    [
        ("model=min2net", SMALL, 55_232),
        ("model=min2net", (15, 400, 2), 38_297),
        ("model=min2net_v2", SMALL, 55_232),
        ("model=min2net_v2", (15, 400, 2), 29_816),
        ("model=eegnet", SMALL, 3_442),
        ("model=deep_convnet", SMALL, 153_427),
        ("model=fbcnet", SMALL, 8_930),
        ("model=fbmsnet", SMALL, 13_349),
        ("model=fbmsnet loss=alphagrad", SMALL, 1_341_605),
        ("model=eegsym", (8, 384, 2), 142_784),
        ("model=eegsym", (16, 384, 2), 160_496),
        ("model=eegnet recipe=wmb", WIDE, 5_604),
        ("model=eegnet recipe=wmb model.width=0.5", WIDE, 2_548),
        ("model=eegnet recipe=wmb model.width=3", WIDE, 22_948),
        ("model=shallow_convnet", WIDE, 47_364),
        ("model=deep_convnet recipe=wmb", WIDE, 284_479),
        ("model=resnet", WIDE, 1_409_764),
        ("model=msfbcnn", WIDE, 158_564),
        ("model=eeg_tcnet", WIDE, 4_096),
        ("model=sccnet", WIDE, 13_014),
        ("model=fbcnet", (22, 1000, 4), 11_812),
        ("model=sfcnn", (49, 200, 2), 3_608),
        ("model=wmb", WIDE, 32_072),
    ],
)
def test_parameter_counts(overrides, size, published):
    assert count(build(overrides, size, n_sources=8)) == published


@pytest.mark.parametrize(
    ("backbone", "published"),
    [
        ("eegnet", 5_604),
        ("shallow_convnet", 47_364),
        ("deep_convnet", 284_479),
        ("resnet", 1_409_764),
        ("msfbcnn", 158_564),
        ("eeg_tcnet", 4_096),
    ],
)
def test_wmb_pruned_to_one_branch_is_its_backbone(backbone, published):
    network = build(f"model=wmb model.backbone={backbone} model.keep=1", WIDE, n_sources=3).eval()
    network.mixture.data = torch.tensor([0.0, 2.0, 1.0])
    plain, x = [network.base, network.tops[1], network.final_layer[1]], torch.randn(1, 22, 1125)
    network.finish()
    assert (count(network) - 1, network.branch_weights()) == (published, {1: 1.0})
    with torch.no_grad():
        torch.testing.assert_close(network(x), nn.Sequential(*plain)(x).log_softmax(1))


def test_wmb_loss_by_hand():
    network = build("model=wmb", (3, 128, 2), n_sources=2)
    network.base = nn.Identity()
    # The inputs are log-probabilities. Branch 0 passes them on, and branch 1 swaps them.
    network.tops = nn.ModuleList([nn.Identity(), nn.Identity()])
    network.final_layer = nn.ModuleList([nn.Identity(), nn.Linear(2, 2, bias=False)])
    network.final_layer[1].weight.data = torch.tensor([[0.0, 1.0], [1.0, 0.0]])
    network.mixture.data = torch.tensor([0.75, 0.25]).log()
    inputs = torch.tensor([[0.6, 0.4], [0.8, 0.2], [0.9, 0.1]]).log()
    batch = Batch(inputs, torch.tensor([1, 0, 0]), torch.tensor([1, TARGET, 0]))
    sources, target = -np.log([0.9, 0.6]).mean(), -np.log([0.8, 0.2]).mean()
    expected = 0.5 * (sources + target) - np.log(0.75 * 0.8 + 0.25 * 0.2)
    assert network.losses(batch, [])[1]["classification"].item() == pytest.approx(expected)


@pytest.mark.parametrize(("n_sides", "groups"), [(1, 1), (1, 6), (2, 1), (2, 3)])
def test_eegsyms_spatial_step_is_a_3d_convolution(n_sides, groups):
    layer, x = AcrossElectrodes(6, n_sides, 5, groups), torch.randn(3, 2, 5, 6, 7)
    nn.init.normal_(layer.weight)
    weight = layer.weight.view(6, 6 // groups, n_sides, 1, 5)
    expected = functional.conv3d(x.permute(0, 3, 1, 4, 2), weight, groups=groups)
    torch.testing.assert_close(layer(x), expected.permute(0, 2, 4, 1, 3))


def test_min2net_reproduces_the_authors_forward_pass(real_data):
    reference = {
        k: torch.tensor(v) for k, v in np.load(real_data.parent / "reference/min2net.npz").items()
    }
    places = {"conv1": "base.0", "bn1": "base.2", "conv2": "base.4", "bn2": "base.6"}
    places |= {"latent": "top", "dec_linear": "decoder.0", "dec_conv1": "decoder.3"}
    places |= {"dec_conv2": "decoder.5", "head": "final_layer"}
    pairs = (name.split(".") for name in reference if "." in name)
    network = MIN2Net(20, 400, 2).eval()
    network.load_state_dict({f"{places[a]}.{b}": reference[f"{a}.{b}"] for a, b in pairs})
    x, y = reference["x"], reference["y"].long()
    logits, losses = network.losses(Batch(x, y, y), network.loss_names)
    network.margin = 100
    found = {
        "latent": network.embed(x),
        "reconstruction": network.reconstruct(x),
        "probabilities": logits.softmax(1),
        "mse": losses["reconstruction"],
        "cross_entropy": losses["classification"],
        "triplet_margin_1": losses["metric"],
        "triplet_margin_100": network.triplet(network.embed(x), y),
    }
    expected = {name: reference[name].float() for name in found}
    torch.testing.assert_close(found, expected, atol=1e-4, rtol=0)


def test_a_zero_weight_skips_its_work():
    network = MIN2Net(3, 400, 2)
    network.decoder = network.triplet = None
    batch = Batch(torch.randn(4, 3, 400), torch.tensor([0, 1, 0, 1]), torch.zeros(4))
    assert list(network.losses(batch, ["classification"])[1]) == ["classification"]
