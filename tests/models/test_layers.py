"""Each fast layer against its plain form, and the plain forms against torch.nn."""

import copy
import subprocess
import sys
from unittest import mock

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torch.nn import functional

from mibench import layers
from mibench.layers import convolution
from mibench.layers.convolution import MAX_TAPS
from mibench.layers.form import TwoForms

small = st.integers(1, 5)
paddings = st.sampled_from(["valid", "same", "half", "causal"])


@pytest.fixture(autouse=True, scope="module")
def always_fft():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(convolution, "_fft_is_cheaper", lambda x, weight, pad: weight.shape[-1] > 1)
        patch.setattr(convolution, "_loop_is_cheaper", lambda x, weight: False)
        yield


def outcome(layer, x, input_gradient):
    x = x.clone().requires_grad_(input_gradient)
    y = layer.train()(x)
    y.backward(torch.randn(y.shape, dtype=y.dtype, generator=torch.Generator().manual_seed(1)))
    gradients = {f"grad {name}": value.grad for name, value in layer.named_parameters()}
    return {"y": y, "grad x": x.grad, **gradients, **layer.state_dict(), "eval": layer.eval()(x)}


def assert_forms_agree(layer, *shape, input_gradient=True):
    torch.manual_seed(0)
    layer = layer.double()
    for parameter in layer.parameters():
        nn.init.normal_(parameter)
    plain = layers.use_plain_form(copy.deepcopy(layer))
    for part in layer.modules():
        if isinstance(part, TwoForms):
            part.min_size = 0
    x = torch.randn(shape, dtype=torch.float64) + 0.5
    torch.testing.assert_close(outcome(layer, x, input_gradient), outcome(plain, x, input_gradient))


@given(small, small, small, st.integers(1, 40), st.integers(0, 50), paddings, st.booleans())
def test_conv(n_trials, n_in, n_out, size, extra, padding, bias):
    n_times = size + extra if padding == "valid" else 1 + extra
    assert_forms_agree(layers.Conv(n_in, n_out, size, padding, bias=bias), n_trials, n_in, n_times)


@given(small, small, small, st.integers(1, 40), st.integers(0, 700), paddings, st.booleans())
def test_conv_as_a_loop(n_trials, n_in, n_out, size, extra, padding, bias):
    conv = layers.Conv(n_in, n_out, size, padding, bias=bias)
    with mock.patch.object(convolution, "_loop_is_cheaper", lambda x, weight: True):
        assert_forms_agree(conv, n_trials, n_in, size + extra if padding == "valid" else 1 + extra)


@given(small, small, st.integers(1, 40), st.integers(0, 50), paddings)
def test_depthwise_conv(n_trials, n_maps, size, extra, padding):
    conv = layers.Conv(n_maps, n_maps, size, padding, bias=False, groups=n_maps)
    assert_forms_agree(conv, n_trials, n_maps, size + extra)


@given(small, small, st.lists(st.integers(1, 30), min_size=1, max_size=4), st.integers(1, 60))
def test_multi_scale(n_in, n_each, sizes, n_times):
    assert_forms_agree(layers.MultiScale(n_in, n_each, sizes), 2, n_in, n_times)


@given(small, small, st.integers(1, 64), st.integers(1, 40), st.integers(1, 20))
def test_transposed_conv(n_in, n_out, size, stride, n_times):
    conv = layers.TransposedConv(n_in, n_out, size, stride)
    assert_forms_agree(conv, 2, n_in, n_times)
    assert conv(torch.zeros(1, n_in, n_times).double()).shape[-1] == stride * n_times


@pytest.mark.parametrize(
    "kind",
    [
        layers.ELU,
        layers.Square,
        lambda: layers.BatchNorm(3, momentum=0.3),
        lambda: layers.NormELU(3),
        lambda: layers.NormELU(3, pool=4),
        lambda: layers.Fused(layers.ELU(), layers.BatchNorm(3), layers.MeanPool(1)),
        lambda: layers.Fused(Gain(), layers.ELU(), layers.BatchNorm(3), layers.MeanPool(4), Gain()),
        lambda: layers.Fused(layers.ELU(), layers.BatchNorm(3), layers.MeanPool(4, stride=2)),
        lambda: layers.LogVariance(2),
    ],
)
@given(n_trials=st.integers(2, 5), n_times=st.integers(4, 30))
def test_elementwise(kind, n_trials, n_times):
    assert_forms_agree(kind(), n_trials, 3, n_times)


@given(small, st.integers(1, 20), st.none() | st.integers(1, 20), st.integers(0, 50))
def test_pooling(n_trials, size, stride, extra):
    assert_forms_agree(layers.MeanPool(size, stride), n_trials, 3, size + extra)
    assert_forms_agree(layers.MaxPool(size), n_trials, 3, size + extra)


def first_block(n_chans, n_filters, size, padding, depthwise, bias, norm=True):
    temporal = layers.Conv(1, n_filters, size, padding, bias=bias)
    spatial = layers.SpatialConv(n_filters, 2 * n_filters, n_chans, n_filters if depthwise else 1)
    if norm:
        return layers.TemporalNormSpatial(temporal, layers.BatchNorm(n_filters), spatial)
    return layers.TemporalSpatial(temporal, spatial)


@pytest.mark.parametrize("norm", [True, False])
@pytest.mark.parametrize("depthwise", [True, False])
@given(small, small, st.integers(1, 40), st.integers(1, 50), paddings, st.booleans())
def test_temporal_then_spatial(norm, depthwise, n_chans, n_filters, size, extra, padding, bias):
    block = first_block(n_chans, n_filters, size, padding, depthwise, bias, norm)
    n_times = size + extra if padding == "valid" else 1 + extra
    assert_forms_agree(block, 3, n_chans, n_times, input_gradient=False)


@pytest.mark.parametrize(
    "make",
    [
        layers.ELU,
        lambda: layers.NormELU(8, pool=8),
        lambda: layers.Conv(8, 4, 30, "same"),
        lambda: first_block(8, 4, 100, "half", depthwise=True, bias=False),
    ],
)
@pytest.mark.parametrize("input_gradient", [True, False])
def test_a_batch_that_is_processed_in_chunks(make, input_gradient):
    assert_forms_agree(nn.Sequential(make(), Gain()), 101, 8, 1001, input_gradient=input_gradient)


class Gain(nn.Module):
    def __init__(self):
        super().__init__()
        self.gain = nn.Parameter(torch.ones(1))

    def forward(self, x):
        return self.gain * x


@pytest.mark.parametrize("padding", ["valid", "same", "half", "causal"])
@pytest.mark.parametrize("size", [16, 17, MAX_TAPS, MAX_TAPS + 1])
def test_kernels_on_either_side_of_the_switch_to_the_fft(size, padding):
    shape = 23, 3, 150  # several lines of rows, the last one short
    assert_forms_agree(layers.Conv(3, 3, size, padding, bias=False, groups=3), *shape)
    for depthwise in (True, False):
        block = first_block(3, 2, size, padding, depthwise, bias=True)
        assert_forms_agree(block, *shape, input_gradient=False)


@pytest.mark.parametrize("pool", [2, 3, 8])
def test_norm_elu_with_each_pool(pool):
    assert_forms_agree(layers.NormELU(3, pool), 4, 3, 37)


def test_elu_with_the_mean_square_error():
    x = torch.randn(5, 300, 7, dtype=torch.float64).mT.requires_grad_()
    target = torch.randn(x.shape, dtype=torch.float64)
    losses = layers.ELU().mean_square_error(x, target), functional.mse_loss(nn.ELU()(x), target)
    found, expected = ((loss, *torch.autograd.grad(1e4 * loss, x)) for loss in losses)
    torch.testing.assert_close(found, expected)


def test_elu_is_exact_in_single_precision():
    far = torch.tensor([-torch.inf, -1e30, torch.inf, torch.nan])
    x = torch.cat([-torch.logspace(-20, 2, 30_000), torch.linspace(-30, 30, 6001), far])
    expected = functional.elu(x.double()).float()
    torch.testing.assert_close(layers.ELU()(x), expected, rtol=5e-7, atol=0, equal_nan=True)


@pytest.mark.parametrize("view", [lambda x: x.mT, lambda x: x[:, :, ::2], lambda x: x[1:]])
def test_elu_of_a_view(view):
    x = view(torch.randn(10, 10, 500))
    torch.testing.assert_close(layers.ELU()(x), functional.elu(x))


@pytest.mark.parametrize(
    "layer",
    [
        layers.BatchNorm(3),
        layers.NormELU(3),
        layers.Conv(3, 3, 5, bias=False, groups=3),
        layers.Conv(1, 4, 16),
        layers.TransposedConv(3, 3, 8, 2),
    ],
)
def test_too_many_maps_never_reach_a_loop(layer, monkeypatch):
    monkeypatch.setattr(convolution, "_loop_is_cheaper", lambda x, weight: True)
    with pytest.raises(RuntimeError):
        layer(torch.randn(10, 4, 1000))


def test_only_training_loads_numba():
    script = """
import sys, torch
from mibench import layers as l
first = l.TemporalNormSpatial(l.Conv(1, 4, 9), l.BatchNorm(4), l.SpatialConv(4, 8, 3, groups=4))
rest = l.NormELU(8, 2), l.Dropout(), l.Conv(8, 8, 5, bias=False, groups=8), l.ELU()
last = l.BatchNorm(8), l.MeanPool(2), l.Conv(8, 1, 16), l.TransposedConv(1, 1, 8, 2)
l.Fused(first, *rest, *last).eval()(torch.randn(64, 3, 500))
assert "numba" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", script], check=True)


def test_max_pool_gives_a_tie_to_the_first():
    pool, x = layers.MaxPool(2), torch.ones(1, 1, 4, requires_grad=True)
    pool.min_size = 0
    pool(x).sum().backward()
    assert x.grad.flatten().tolist() == [1, 0, 1, 0]


def test_spatial_conv():
    assert_forms_agree(layers.SpatialConv(4, 6, 5, groups=2, bias=True), 3, 4, 5, 20)


@pytest.mark.parametrize(
    "make",
    [
        lambda: first_block(8, 4, 64, "same", depthwise=True, bias=False),
        lambda: first_block(8, 4, 64, "same", depthwise=False, bias=False),
        lambda: first_block(8, 4, 100, "same", depthwise=True, bias=False),
        lambda: first_block(8, 4, 25, "valid", depthwise=False, bias=True, norm=False),
        lambda: layers.Conv(8, 4, 64, "same"),
        lambda: layers.BatchNorm(8),
    ],
)
def test_single_precision_survives_a_large_offset(make):
    torch.manual_seed(0)
    layer, x = make(), 10 * torch.randn(16, 8, 500) + 10_000
    exact = outcome(layers.use_plain_form(copy.deepcopy(layer).double()), x.double(), False)
    noise = torch.randn(exact["y"].shape, dtype=torch.float64, generator=torch.manual_seed(1))
    y = layer(x)
    y.backward(noise.float())
    found = {"y": y, **{f"grad {n}": p.grad for n, p in layer.named_parameters()}}
    for name, value in (found | layer.state_dict()).items():
        assert (value - exact[name]).abs().max() <= 2e-3 * exact[name].abs().max(), name


def test_first_block_is_eegnets_three_layers():
    block, x = first_block(5, 3, 16, "same", depthwise=True, bias=False), torch.randn(4, 5, 50)
    maps = functional.conv2d(functional.pad(x[:, None], (7, 8)), block.temporal.weight[:, None])
    expected = functional.conv2d(nn.BatchNorm2d(3)(maps), block.spatial.weight, groups=3)
    torch.testing.assert_close(block(x), expected[:, :, 0], atol=1e-5, rtol=1e-4)


def test_log_variance_is_unbiased_and_windowed():
    x = torch.randn(2, 3, 43)
    expected = x[..., :40].view(2, 3, 4, 10).var(-1).log()
    torch.testing.assert_close(layers.LogVariance(4)(x), expected)


def test_dropout_keeps_its_rate_and_the_mean():
    torch.manual_seed(0)
    y = layers.Dropout(0.3)(torch.ones(100, 10, 1001))
    assert (y == 0).float().mean() == pytest.approx(0.3, abs=0.002)
    assert y.unique().tolist() == pytest.approx([0, 1 / 0.7])


def test_dropout_takes_sixteen_bits_a_value_from_the_seed():
    x = torch.randn(7, 101, 5).mT.requires_grad_()
    torch.manual_seed(0)
    bits = torch.empty(x.numel() // 4 + 1, dtype=torch.int64).random_(-(2**63), None)
    gains = (bits.view(torch.int16)[: x.numel()].view(x.shape) >= -(2**14)) / 0.75
    torch.manual_seed(0)
    y = layers.Dropout(0.25)(x)
    y.sum().backward()
    torch.testing.assert_close((y, x.grad), (x * gains, gains))


def test_max_norm_shrinks_only_long_rows():
    layer = layers.max_norm(nn.Linear(2, 2), 1)
    layer.weight.data = torch.tensor([[3.0, 4.0], [0.3, 0.4]])
    layers.constrain([layer])
    torch.testing.assert_close(layer.weight.data, torch.tensor([[0.6, 0.8], [0.3, 0.4]]))
