"""Layers for symmetric positive definite matrices (batch, size, size), in float64."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from mibench.data.align import FEWEST_TO_ALIGN

Elementwise = Callable[[Tensor], Tensor]
Statistics = tuple[Tensor, Tensor]  # a Riemannian mean, and the mean squared distance from it


class _OfEigenvalues(torch.autograd.Function):
    """A function of symmetric matrices. Autograd's own gradient is NaN where eigenvalues tie."""

    @staticmethod
    def forward(ctx: Any, matrices: Tensor, function: Elementwise, slope: Elementwise) -> Tensor:
        # `eigh` raises on NaN, which must reach the loss for training to see that it diverged.
        finite = matrices.isfinite().all(-1, keepdim=True).all(-2, keepdim=True)
        values, vectors = torch.linalg.eigh(matrices.where(finite, 0))
        vectors = vectors.where(finite, torch.nan)
        mapped, ctx.slope = function(values), slope
        ctx.save_for_backward(values, vectors, mapped)
        return vectors * mapped[..., None, :] @ vectors.mT

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        values, vectors, mapped = ctx.saved_tensors
        run = values[..., None] - values[..., None, :]
        rise = mapped[..., None] - mapped[..., None, :]
        tied = run.abs() <= 1e-8 * values.abs().amax(-1)[..., None, None]
        slopes = torch.where(tied, ctx.slope(values)[..., None], rise / run)
        rotated = vectors.mT @ (gradient + gradient.mT) @ vectors / 2
        return vectors @ (slopes * rotated) @ vectors.mT, None, None


def log(matrices: Tensor) -> Tensor:
    return _OfEigenvalues.apply(matrices, torch.log, torch.reciprocal)


def exp(matrices: Tensor) -> Tensor:
    return _OfEigenvalues.apply(matrices, torch.exp, torch.exp)


def power(matrices: Tensor, exponent: float) -> Tensor:
    return _OfEigenvalues.apply(
        matrices,
        lambda values: values**exponent,
        lambda values: exponent * values ** (exponent - 1),
    )


def rectify(matrices: Tensor, floor: float) -> Tensor:
    """Raise each matrix's eigenvalues to at least `floor` times their mean."""
    scale = matrices.diagonal(dim1=-2, dim2=-1).mean(-1)[..., None, None] + 1e-12
    return scale * _OfEigenvalues.apply(
        matrices / scale, lambda values: values.clamp(min=floor), lambda values: values > floor
    )


def tangent(matrices: Tensor, mean: Tensor) -> Tensor:
    """The logarithms of `matrices`, once `mean` is moved to the identity."""
    whitener = power(mean, -0.5)
    return log(whitener @ matrices @ whitener)


def toward(start: Tensor, matrices: Tensor, share: float = 1.0) -> Tensor:
    """From `start`, a `share` of the mean way to `matrices`: a step of the Karcher flow."""
    root = power(start, 0.5)
    return root @ exp(share * tangent(matrices, start).mean(0)) @ root


def statistics_of(matrices: Tensor) -> Statistics:
    """Exact, and without a gradient."""
    from pyriemann.geometry.mean import mean_riemann

    matrices = matrices.detach()
    mean = torch.full_like(matrices[0], torch.nan)
    if matrices.isfinite().all():
        mean = matrices.new_tensor(mean_riemann(matrices.cpu().numpy(), tol=1e-6, maxiter=200))
    return mean, _variance(tangent(matrices, mean))


def _variance(tangents: Tensor) -> Tensor:
    return tangents.square().sum((1, 2)).mean()


class SessionNorm(nn.Module):
    """Batch norm for each session, and then the logarithm: (batch, size, size) to the same.

    A session's Riemannian mean moves to the identity, and its spread to a learned one.
    """

    mean: Tensor
    variance: Tensor

    def __init__(self, size: int) -> None:
        super().__init__()
        self.spread = nn.Parameter(torch.ones(()))
        self.momentum = 1.0  # a batch's share in the running statistics
        self.running: dict[int, Statistics] = {}  # of the sessions that are being trained on
        # For trials that are too few to stand for their session.
        self.register_buffer("mean", torch.eye(size, dtype=torch.float64))
        self.register_buffer("variance", torch.ones((), dtype=torch.float64))

    def forward(self, matrices: Tensor, sessions: Tensor | None = None) -> Tensor:
        """`sessions` (batch,) numbers them in training and validation; without it they are one."""
        if sessions is None:
            few = len(matrices) < FEWEST_TO_ALIGN
            return self._by((self.mean, self.variance) if few else None, matrices)
        normalised = torch.empty_like(matrices)
        for session in sessions.unique().tolist():
            own = matrices[sessions == session]
            if self.training:
                normalised[sessions == session] = self._by_running(session, own)
            else:
                known = self.running.get(session) if len(own) < FEWEST_TO_ALIGN else None
                normalised[sessions == session] = self._by(known, own)
        return normalised

    def _by(self, statistics: Statistics | None, matrices: Tensor) -> Tensor:
        """By `statistics`, or else by those of `matrices`."""
        mean, variance = statistics or statistics_of(matrices)
        return self._scaled(tangent(matrices, mean), variance)

    def _by_running(self, session: int, matrices: Tensor) -> Tensor:
        """By the session's running statistics, which `matrices` update first."""
        mean, earlier = toward(matrices.detach().mean(0), matrices), self.running.get(session)
        if earlier:
            mean = toward(earlier[0].to(mean), mean[None], self.momentum)
        tangents = tangent(matrices, mean)
        variance = _variance(tangents)
        if earlier:
            variance = earlier[1].to(variance).lerp(variance, self.momentum)
        self.running[session] = mean.detach(), variance.detach()
        return self._scaled(tangents, variance)

    def _scaled(self, tangents: Tensor, variance: Tensor) -> Tensor:
        return tangents * (self.spread / (variance + 1e-5).sqrt())
