"""Rules that weight a model's losses: fixed, AlphaGrad, AdaMT and GradApprox."""

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.linalg import vector_norm

from mibench.layers import in_float32
from mibench.settings import Loss


class Fixed:
    """The weights stay as given. The other rules start from them."""

    results_version = 1

    def __init__(self, settings: Loss, names: list[str]) -> None:
        self.settings, self.names = settings, names
        self.initial = np.array([settings.weights.get(name, 1.0) for name in names])
        self.tensor = torch.tensor(self.initial, dtype=torch.float64)  # what a step reads and moves

    @property
    def weights(self) -> np.ndarray:
        """The current weights. On a GPU this waits for the device, so a step uses `tensor`."""
        return self.tensor.cpu().double().numpy()

    @weights.setter
    def weights(self, weights: np.ndarray) -> None:
        self.tensor = self.tensor.new_tensor(weights)

    def move_to(self, device: torch.device) -> None:
        """Keep the weights on `device`. An Apple GPU has no float64."""
        self.tensor = self.tensor.to(device, torch.float32 if device.type == "mps" else None)

    def before_step(self, losses: list[Tensor], shared: Tensor | None) -> None:
        """See a batch's losses and the weight matrix through which they all pass.

        Under `16-mixed`, the losses are all multiplied by the same factor.
        """

    def after_epoch(self, train: np.ndarray, validation: np.ndarray, n_batches: list[int]) -> None:
        """See an epoch's mean losses, and how many training and validation batches it had."""

    def state_dict(self) -> dict[str, Any]:
        state = vars(self) | {"weights": self.weights}
        return {name: value for name, value in state.items() if name not in ("settings", "tensor")}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        for name, value in state.items():
            setattr(self, name, value)

    @in_float32
    def _gradients(self, losses: list[Tensor], shared: Tensor | None) -> list[Tensor]:
        assert shared is not None
        return [
            weight * torch.autograd.grad(loss, shared, retain_graph=True)[0]
            for weight, loss in zip(self.tensor.unbind(), losses, strict=True)
        ]

    def _rescale(self, weights: Tensor) -> None:
        """The weights stay as they are if a gradient has overflowed, as it may in `16-mixed`."""
        total = weights.sum()
        self.tensor = torch.where(total.isnan(), self.tensor, len(weights) * weights / total)


class AlphaGrad(Fixed):
    """Each weight falls by its loss's share of the gradient's norm."""

    def before_step(self, losses: list[Tensor], shared: Tensor | None) -> None:
        gradients = self._gradients(losses, shared)
        norms = torch.stack([vector_norm(each) for each in gradients]).to(self.tensor)
        step = self.settings.alpha * norms / (vector_norm(norms) + 1e-7)
        self._rescale((self.tensor - step).clamp_(min=1e-4))


class AdaMT(Fixed):
    """Each weight is its loss's share of the summed mean gradient."""

    def before_step(self, losses: list[Tensor], shared: Tensor | None) -> None:
        gradients = self._gradients(losses, shared)
        means = torch.stack([each.mean() for each in gradients]).to(self.tensor)
        self._rescale((means / (means.sum() + 1e-7)).clamp_(min=0.1))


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
