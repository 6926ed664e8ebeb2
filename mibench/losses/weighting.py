"""Rules that weight a model's losses: fixed, AlphaGrad, AdaMT and GradApprox."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from mibench.settings import Loss


class Fixed:
    """The weights stay as given. The other rules start from them."""

    results_version = 1

    def __init__(self, settings: Loss, names: list[str]) -> None:
        self.settings, self.names = settings, names
        self.initial = np.array([settings.weights.get(name, 1.0) for name in names])
        self.weights = self.initial.copy()

    def before_step(self, losses: list[Tensor], shared: Tensor | None) -> None:
        """See a batch's losses and the weight matrix through which they all pass."""

    def after_epoch(self, train: np.ndarray, validation: np.ndarray, n_batches: list[int]) -> None:
        """See an epoch's mean losses, and how many training and validation batches it had."""

    def state_dict(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "settings"}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        vars(self).update(state)

    def _gradients(self, losses: list[Tensor], shared: Tensor | None) -> list[Tensor]:
        assert shared is not None
        return [
            weight * torch.autograd.grad(loss, shared, retain_graph=True)[0]
            for weight, loss in zip(self.weights.tolist(), losses, strict=True)
        ]

    def _rescale(self, weights: np.ndarray) -> None:
        self.weights = len(weights) * weights / weights.sum()


class AlphaGrad(Fixed):
    """Each weight falls by its loss's share of the gradient's norm."""

    def before_step(self, losses: list[Tensor], shared: Tensor | None) -> None:
        norms = np.array([gradient.norm().item() for gradient in self._gradients(losses, shared)])
        step = self.settings.alpha * norms / (np.linalg.norm(norms) + 1e-7)
        self._rescale(np.maximum(self.weights - step, 1e-4))


class AdaMT(Fixed):
    """Each weight is its loss's share of the summed mean gradient."""

    def before_step(self, losses: list[Tensor], shared: Tensor | None) -> None:
        means = np.array([gradient.mean().item() for gradient in self._gradients(losses, shared)])
        self._rescale(np.maximum(means / (means.sum() + 1e-7), 0.1))


class GradApprox(Fixed):
    """Gradient blending: weights from the slopes of the training and validation curves."""

    def __init__(self, settings: Loss, names: list[str]) -> None:
        super().__init__(settings, names)
        self.curves: list[np.ndarray] = []  # per epoch: (train and validation, n_losses)
        self.references: np.ndarray | None = None

    def after_epoch(self, train: np.ndarray, validation: np.ndarray, n_batches: list[int]) -> None:
        self.curves.append(self.weights * np.stack([train, validation]))
        if len(self.curves) <= max(self.settings.warmup_epochs, 2):
            return
        if self.references is None:
            self.references = _slopes(self.curves[:-1], n_batches)
        slopes = _slopes(self.curves, n_batches)
        train_change, generalisation = slopes - self.references
        overfitting = generalisation - train_change
        merit = np.maximum(generalisation / (overfitting**2 + 1e-6), 0)
        self.references = np.where(generalisation < 0, slopes, self.references)
        if merit.any():
            self.weights = np.maximum(len(merit) * merit / merit.sum(), 1e-5)
        else:
            self.weights = self.initial.copy()


def _slopes(curves: list[np.ndarray], windows: list[int]) -> np.ndarray:
    recent = [np.array(curves)[-max(window, 2) :, part] for part, window in enumerate(windows)]
    return np.stack([np.polyfit(np.arange(len(curve)), curve, 1)[0] for curve in recent])


RULES = {"fixed": Fixed, "alphagrad": AlphaGrad, "adamt": AdaMT, "gradapprox": GradApprox}
