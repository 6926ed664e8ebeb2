"""Mixed precision, with the CPU's autocast in place of a GPU's."""

import lightning.pytorch as lightning
import numpy as np
import pytest
import torch
from fitting import column, fit
from lightning.pytorch.plugins import MixedPrecision
from networks import NETWORKS, small_problem

from mibench.errors import DivergedError
from mibench.layers import Log, LogVariance, Square, use_plain_form
from mibench.losses._terms import CentreLoss, mean_square, normalised_triplet, semi_hard_triplet
from mibench.losses.weighting import AdaMT, AlphaGrad
from mibench.models.adaptation import coral_loss
from mibench.models.base import Network
from mibench.models.build import build_model
from mibench.settings import Loss
from mibench.training import _devices
from mibench.training.batches import as_batch

LABELS = torch.arange(12) % 2
TERMS = {
    "semi-hard triplet": lambda x: semi_hard_triplet(x, LABELS, 1.0),
    "normalised triplet": lambda x: normalised_triplet(x, LABELS, 1.0),
    "centre": lambda x: CentreLoss(2, 5)(x, LABELS),
    "mean square": mean_square,
    "coral": lambda x: coral_loss(source=x[:6], target=x[6:]),
    "log power": lambda x: Log()(Square()(x).mean(1)).sum(),
    "log variance": lambda x: LogVariance(1)(x).sum(),
}


@pytest.mark.parametrize("half", [torch.float16, torch.bfloat16], ids=str)
@pytest.mark.parametrize("name", TERMS)
def test_a_term_is_as_exact_as_in_float32(name, half):
    for size in (0.01, 1, 300):
        features = size * torch.randn(12, 5, generator=torch.Generator().manual_seed(0))
        features, results = features.to(half).requires_grad_(), []
        for mixed in (True, False):
            torch.manual_seed(0)
            with torch.autocast("cpu", half, enabled=mixed):
                loss = TERMS[name](features if mixed else features.float())
            results.append((loss, *torch.autograd.grad(loss, features)))
        torch.testing.assert_close(*results)


@pytest.mark.parametrize("name", [each for each in NETWORKS if "loss=" not in each])
def test_a_network_has_its_losses_and_finite_gradients_in_float16(name, monkeypatch):
    monkeypatch.setattr(torch.backends.mkldnn, "enabled", False)  # its LSTM needs a recent CPU
    config, task = small_problem(name, amplitude=50)  # microvolts
    few, found = task.train.take(np.linspace(0, len(task.train) - 1, 8).astype(int)), []
    for mixed in (False, True):
        torch.manual_seed(0)
        network = use_plain_form(build_model(config.model, task.shape)).train()
        for layer in network.modules():
            if isinstance(layer, torch.nn.Dropout):
                layer.eval()
        network.training_progress = 0.5
        batch = as_batch(network.transform(few.inputs()), few.labels, few.domains)
        batch = batch.with_unlabelled(2 * batch.inputs.flip(-1))
        with torch.autocast("cpu", torch.float16, enabled=mixed):
            losses = network.losses(batch, network.loss_names)[1]
        found.append({name: loss.float() for name, loss in losses.items()})
    torch.testing.assert_close(*found, rtol=0.05, atol=0)
    sum(losses.values()).backward()
    assert all(each.grad.isfinite().all() for each in network.parameters() if each.grad is not None)


@pytest.fixture
def fit_in_float16(monkeypatch):
    """Lightning's own `16-mixed`, which on the CPU it would replace with `bf16-mixed`."""

    class Trainer(lightning.Trainer):
        def __init__(self, precision, plugins, **options):
            half = [MixedPrecision(precision, "cpu")] if precision != "32" else []
            super().__init__(plugins=plugins + half, **options)

    monkeypatch.setattr(lightning, "Trainer", Trainer)
    monkeypatch.setattr(_devices, "_choose", lambda *_: torch.device("cpu"))
    return lambda settings: fit(f"trainer.precision=16-mixed trainer.batch_size=8 {settings}")


def test_min2net_v2_learns_in_float16(fit_in_float16):
    losses = column(fit_in_float16("model=min2net_v2 trainer.max_epochs=8"), "train_loss")
    assert losses[-1] < 0.97 * losses[0]


class Spoiled(Network):
    """Its loss is finite, but its gradient is NaN at the steps for which `is_spoiled`."""

    is_spoiled = None

    def __init__(self, n_chans, n_times, n_classes):
        super().__init__()
        self.base, self.top = torch.nn.Flatten(), torch.nn.Identity()
        self.final_layer = torch.nn.Linear(n_chans * n_times, n_classes)
        self.final_layer.bias.register_hook(self.spoil)

    def spoil(self, gradient):
        return gradient * (torch.nan if Spoiled.is_spoiled(self.global_step) else 1)


@pytest.mark.parametrize(
    ("is_spoiled", "n_epochs", "message"),
    [
        (lambda step: True, 2, "all steps were skipped"),
        (lambda step: step > 3, 15, "20 steps up to epoch"),
        (lambda step: step % 2, 25, "20 steps up to epoch"),
        (lambda step: step < 10, 8, None),
    ],
    ids=["short", "later", "every other", "only at the start"],
)
def test_skipped_steps_are_divergence(is_spoiled, n_epochs, message, fit_in_float16, monkeypatch):
    monkeypatch.setattr(Spoiled, "is_spoiled", is_spoiled)
    monkeypatch.setattr("mibench.training.fold.build_model", lambda *_: Spoiled(3, 100, 2))
    settings = f"model=eegnet trainer.max_epochs={n_epochs} trainer.patience=null"
    if message:
        with pytest.raises(DivergedError, match=message):
            fit_in_float16(settings)
    else:
        losses = column(fit_in_float16(settings), "train_loss")
        assert losses[-1] < 0.9 * losses[0]


class Faint(Spoiled):
    """Two losses, whose gradients float16 holds only while they are scaled."""

    loss_names = ("reconstruction", "classification")
    shared_weight = property(lambda self: self.final_layer.weight)

    def spoil(self, gradient):
        return gradient

    def losses(self, batch, wanted):
        logits = self(batch.inputs).float()
        return logits, {"reconstruction": 1e-7 * logits.mean(), "classification": 0 * logits.mean()}


def test_a_rule_sees_gradients_that_float16_would_lose(fit_in_float16, monkeypatch):
    monkeypatch.setattr("mibench.training.fold.build_model", lambda *_: Faint(3, 100, 2))
    fitted = fit_in_float16("loss=alphagrad loss.alpha=0.1 loss.beta1=1 trainer.max_epochs=1")
    # Only one loss has a gradient, so its weight falls by alpha at each of the two steps.
    first = 2 * 0.9 / 1.9
    assert column(fitted, "weight_reconstruction") == pytest.approx(
        [first * 2 / 1.9 - 0.2 / 1.9], 1e-3
    )


@pytest.mark.parametrize("rule", [AlphaGrad, AdaMT])
def test_a_rule_passes_over_a_step_that_overflows(rule):
    rule, shared = rule(Loss(), ["metric", "classification"]), torch.ones(2, requires_grad=True)
    rule.before_step([shared.sum() * torch.inf, shared.sum()], shared)
    assert rule.weights.tolist() == [1, 1]
