import itertools

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from mibench.losses._terms import CentreLoss, mean_square, normalised_triplet, semi_hard_triplet
from mibench.losses.weighting import AdaMT, AlphaGrad, GradApprox
from mibench.settings import Loss

NAMES = ["metric", "classification"]


def semi_hard_by_loops(features, labels, margin):
    terms = []
    for a, p in itertools.permutations(range(len(labels)), 2):
        distances = (features - features[a]).square().sum(1)
        negatives = distances[labels != labels[a]]
        if labels[a] == labels[p] and len(negatives):
            beyond = negatives[negatives > distances[p]]
            nearest = beyond.min() if len(beyond) else negatives.max()
            terms.append((distances[p] - nearest + margin).relu())
    return torch.stack(terms).mean() if terms else 0 * features.sum()


def normalised_by_loops(features, labels, margin):
    unit, terms = features / features.norm(dim=1, keepdim=True), []
    for a, p, n in itertools.permutations(range(len(labels)), 3):
        gap = (unit[a] - unit[n]).norm() - (unit[a] - unit[p]).norm()
        if labels[a] == labels[p] != labels[n] and 0 < gap < margin:
            terms.append(margin - gap)
    return torch.stack(terms).mean() if terms else 0 * features.sum()


@pytest.mark.parametrize(
    ("fast", "plain"),
    [(semi_hard_triplet, semi_hard_by_loops), (normalised_triplet, normalised_by_loops)],
)
@given(labels=st.lists(st.integers(0, 2), min_size=1, max_size=8), margin=st.floats(0.1, 5))
def test_triplet_losses_equal_their_definitions(fast, plain, labels, margin):
    torch.manual_seed(len(labels))
    features = torch.randn(len(labels), 3, dtype=torch.float64, requires_grad=True)
    found, expected = (loss(features, torch.tensor(labels), margin) for loss in (fast, plain))
    torch.testing.assert_close(found, expected)
    torch.testing.assert_close(*(torch.autograd.grad(v, features) for v in (found, expected)))


def test_mean_square():
    error = torch.tensor([1.0, -3.0], requires_grad=True)
    (loss := mean_square(error)).backward()
    assert (loss.item(), error.grad.tolist()) == (5, [1, -3])


def test_centre_loss_and_its_update():
    loss = CentreLoss(3, 1)
    loss.centres = torch.tensor([[0.0], [10.0], [7.0]])
    features, labels = torch.tensor([[1.0], [5.0], [6.0]]), torch.tensor([0, 0, 1])
    assert loss(features, labels).item() == pytest.approx((1 + 25 + 16) / 6)
    moved = [0.1 * 6 / (3 * 3), 10 - 0.1 * 4 / (2 * 3), 7]
    assert loss.centres.flatten().tolist() == pytest.approx(moved)
    loss.eval()(features, labels)
    assert loss.centres.flatten().tolist() == pytest.approx(moved)


def weights_after_a_step(rule, *slopes):
    shared = torch.ones(2, requires_grad=True)
    rule.before_step([shared @ torch.tensor(slope) for slope in slopes], shared)
    return rule.weights


def test_alphagrad_step():
    # Weighted norms 2 * 1.5 and 1 * 4, so steps of 0.5 * 3/5 and 0.5 * 4/5.
    rule = AlphaGrad(Loss(alpha=0.5, beta2=2), NAMES)
    weights = weights_after_a_step(rule, [0.9, 1.2], [0.0, -4.0])
    assert weights == pytest.approx([2 * 1.7 / 2.3, 2 * 0.6 / 2.3])


def test_alphagrad_keeps_weights_positive():
    weights = weights_after_a_step(AlphaGrad(Loss(alpha=2), NAMES), [1.0, 0.0], [0.0, 0.0])
    assert weights == pytest.approx([2e-4 / 1.0001, 2 / 1.0001])


def test_adamt_step():
    # Signed means 3 and -1 give shares 1.5 and -0.5, of which the second is raised to 0.1.
    weights = weights_after_a_step(AdaMT(Loss(), NAMES), [2.0, 4.0], [-2.0, 0.0])
    assert weights == pytest.approx([2 * 1.5 / 1.6, 2 * 0.1 / 1.6])


def test_gradapprox_step():
    rule = GradApprox(Loss(), NAMES)
    for train, validation in [([9, 9], [9, 9]), ([7, 7], [7, 7])]:
        rule.after_epoch(np.array(train), np.array(validation), [2, 2])
        assert rule.weights.tolist() == [1, 1]
    # Slopes go from -2 to (-2, -3) and (-1, -1): G = (1, 1), O = (1, 2), u = (1, 1/4).
    rule.after_epoch(np.array([5, 4]), np.array([6, 6]), [2, 2])
    assert rule.weights == pytest.approx([1.6, 0.4], abs=1e-5)
