"""What all networks share: the contract, and one training step."""

from collections.abc import Collection
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from lightning.pytorch import LightningModule
from torch import Tensor, nn
from torch.nn import functional

from mibench.errors import MibenchError
from mibench.layers import constrain
from mibench.losses.weighting import Fixed
from mibench.models.construction import TARGET

__all__ = ["TARGET", "Batch", "Network"]


class Batch(NamedTuple):
    """The trials of one training or validation step. It unpacks as `inputs, labels, domains`."""

    inputs: Tensor
    """The output of `Network.transform`. By default, its shape is (batch, n_chans, n_times)."""
    labels: Tensor
    """The number of each trial's class, of shape (batch,)."""
    domains: Tensor
    """The number of each trial's subject, or of its session if the network adapts to sessions."""

    @property
    def unlabelled(self) -> Tensor | None:
        """The inputs of some test trials, if the network sets `trains_on_unlabelled`.

        It is None in validation, and where there are no test trials.
        """
        return getattr(self, "_unlabelled", None)

    def with_unlabelled(self, inputs: Tensor) -> "Batch":
        batch = _AdaptationBatch(*self)
        batch._unlabelled = inputs
        return batch


class _AdaptationBatch(Batch):
    _unlabelled: Tensor

    def to(self, *args: Any, **kwargs: Any) -> Batch:
        """Lightning calls this. Without it, it would move only the three items."""
        moved = Batch(*(tensor.to(*args, **kwargs) for tensor in self))
        return moved.with_unlabelled(self._unlabelled.to(*args, **kwargs))

    def _replace(self, **changes: Tensor) -> Self:
        batch = super()._replace(**changes)
        batch._unlabelled = self._unlabelled
        return batch


class Network(LightningModule):
    """The base class of networks that have several loss terms or their own Lightning hooks.

    It maps (batch, n_chans, n_times) to logits. A subclass sets the modules `base`, `top` and
    `final_layer`, which run in that order, or it sets `final_layer` and defines `embed`. A
    multi-branch network shares `base`, and has its own `top` in each branch.

    If its constructor names the argument `n_train_subjects`, `batch.domains` counts those subjects
    from 0, and is -1 for any other subject, such as one who only validates.

    For activation patterns, define a method `spatial_filters(x)` that returns the outputs of the
    linear spatial filters, of shape (batch, n_filters, time).

    Any model, also a plain `nn.Module` or a classical one, can declare the attributes from `title`
    to `derived_sizes`. Each is a class attribute, or a static method that takes the model's
    settings as a dictionary.

    Attributes
    ----------
    title : str
        Its name in tables. By default, that of its YAML file. It is not inherited.
    citations : tuple of str
        The papers to cite, each as a BibTeX entry, as plain text, or as a key of mibench's own.
    loss_names : tuple of str
        The terms that `losses` returns.
    figures : tuple of str
        The report's figures that only some models have: "reconstruction", "branch weights".
    requires : dict
        For a setting of the model that can be unused, the setting that must be above 0 for it to
        be used, as in {"margin": "loss.beta2"}. It is not inherited.
    reference_rank : int
        A report tests all methods against the one of the highest rank. It is not inherited.
    shares_transform : bool
        Whether runs may share the cached output of `transform`. Any change to the transform must
        then change its output for noise. Declare it in the class that defines `transform`.
    derived_sizes : static method
        Takes the settings, n_chans and n_classes, and returns the sizes that follow from them, so
        that equal networks count as one method. None removes a setting. It is not inherited.
    adapts_to_sessions : bool
        Whether a trial's output depends on the other trials of its session. A training batch then
        holds several trials of each of its sessions, and any other batch is one whole session.
    trains_on_unlabelled : bool
        Whether training batches hold test trials without their labels, in `batch.unlabelled`.
    training_progress : float
        The share of this stage's `max_epochs` that is done. mibench updates it at each step.
    """

    title: Any = ""
    citations: tuple[str, ...] = ()
    figures: tuple[str, ...] = ()
    results_version = 1  # raise it when the same settings give other results
    loss_names: tuple[str, ...] = ("classification",)
    adapts_to_sessions = False
    trains_on_unlabelled = False
    training_progress = 0.0
    base: Any  # a module; most networks index it as an `nn.Sequential`
    top: nn.Module
    final_layer: nn.Module

    def __init__(self) -> None:
        super().__init__()
        self.class_weights: Tensor | None = None

    @classmethod
    def overrides(cls, hook: str) -> bool:
        """Whether the class has a `hook` that is neither mibench's nor Lightning's."""
        return getattr(cls, hook) not in (getattr(Network, hook), getattr(LightningModule, hook))

    @classmethod
    def uses_validation(cls, settings: dict[str, Any]) -> bool:
        """Whether it has validation hooks, or may have a scheduler that watches their scores."""
        hooks = [name for name in dir(LightningModule) if name.startswith("on_validation")]
        hooks += ["validation_step", "configure_optimizers", "configure_callbacks"]
        return any(map(cls.overrides, hooks))

    def transform(self, signals: np.ndarray) -> np.ndarray:
        """Turn trials (n_trials, n_chans, n_times) into the network's float32 input.

        Use it for fixed work, such as a filter bank. It runs once and is cached, so it must learn
        nothing and treat each trial alone.

        For export to ONNX, it must work on tensors too. Otherwise, define a method
        `transform_module(n_times)` that returns an `nn.Module` which does the same.
        """
        return signals

    def calibrate(self, inputs: np.ndarray, rows: np.ndarray) -> None:
        """Fit anything that is not learned by gradients to the training trials, `inputs[rows]`."""

    def keep_statistics(self, inputs: np.ndarray, rows: np.ndarray) -> None:
        """If it adapts to sessions: after training, let `inputs[rows]` stand in for short ones."""

    def finish(self) -> None:
        """Change the trained network before it is tested and saved, for example to prune it."""

    def embed(self, x: Tensor) -> Tensor:
        """The features (batch, n_features) that the final layer classifies."""
        return self.top(self.base(x))

    def forward(self, x: Tensor) -> Tensor:
        """The logits, of shape (batch, n_classes)."""
        return self.final_layer(self.embed(x))

    def losses(self, batch: Batch, wanted: Collection[str]) -> tuple[Tensor, dict[str, Tensor]]:
        """Return the logits, and a dictionary with a scalar tensor for each loss term.

        The dictionary must hold at least the terms in `wanted`, which are among `loss_names`.
        mibench weights and adds them.
        """
        logits = self(batch.inputs)
        return logits, {"classification": self.cross_entropy(logits, batch.labels)}

    @property
    def shared_weight(self) -> Tensor | None:
        """The weight matrix through which every loss passes, for rules that compare gradients."""
        return None

    def cross_entropy(self, logits: Tensor, labels: Tensor) -> Tensor:
        """The mean cross-entropy of a batch, with the weights of `loss.class_weights`."""
        total = functional.cross_entropy(logits, labels, self.class_weights, reduction="sum")
        return total / max(len(labels), 1)

    def subject_loss(self, logits: Tensor, domains: Tensor) -> Tensor:
        """The cross-entropy of `logits` (batch, n_train_subjects). Other subjects' trials add 0."""
        total = functional.cross_entropy(logits, domains, ignore_index=TARGET, reduction="sum")
        return total / max(len(domains), 1)

    def count_features(self, *shape: int) -> int:
        """The number of features that `embed` returns for one input of this `shape`."""
        try:
            with torch.no_grad():
                n_features = self.eval().embed(torch.zeros(1, *shape)).numel()
        except (RuntimeError, ValueError):
            n_features = 0
        self.train()
        if not n_features:
            raise MibenchError(
                f"Trials of {shape[-1]} samples are too short for {type(self).__name__}. Lengthen "
                "the window with preprocess.tmax, or raise preprocess.sfreq."
            )
        return n_features

    def prepare_training(self, rule: Fixed, optimizer: torch.optim.Optimizer) -> None:
        """From here on `training_step` takes whole steps, until Lightning is told to optimise."""
        self.automatic_optimization = False
        self.rule, self.optimizer = rule, optimizer
        rule.move_to(self.device)
        self.loss_scaler: torch.amp.GradScaler | None = None  # Lightning's, under 16-mixed
        self.limited = [layer for layer in self.modules() if vars(layer).get("weight_limit")]
        self.step_losses: list[Tensor] = []  # of this epoch: each step's, in the rule's order
        self.returned_losses: list[Tensor] = []  # and what `training_step` returned
        self.objective: Tensor | None = None  # the weighted loss, until its step is taken
        constrain(self.limited)

    def configure_optimizers(self) -> Any:
        """The optimizer that the `trainer` settings describe."""
        return self.optimizer

    def training_step(self, batch: Batch, batch_idx: int = 0) -> Tensor | None:
        """The weighted loss; or, where Lightning does not optimise, the whole step."""
        named = self.losses(batch, self.rule.names)[1]
        losses = [named[name] for name in self.rule.names]
        # Without the scale, the small gradients that a rule compares would vanish in float16.
        scaled = self.loss_scaler.scale(losses) if self.loss_scaler else losses
        self.rule.before_step(scaled, self.shared_weight)
        stacked = torch.stack(losses)
        weights = self.rule.tensor.to(stacked.dtype)
        self.step_losses.append(stacked.detach())
        if self.automatic_optimization:
            self.objective = (weights * stacked).sum()
            return self.objective
        self.descend(stacked, weights)
        return None

    def descend(self, losses: Tensor, weights: Tensor | None = None) -> None:
        losses.backward(weights)
        self.optimizer.step()
        self.optimizer.zero_grad()
        constrain(self.limited)

    def validation_step(self, batch: Batch, batch_idx: int = 0) -> Any:
        """For a subclass's own measures. `val_loss` and `val_accuracy` come from `losses`."""

    def predict_proba(self, signals: np.ndarray) -> np.ndarray:
        """Class probabilities (n_trials, n_classes) of preprocessed trials."""
        if self.adapts_to_sessions:
            return self.classify(self.transform(signals))
        chunks = (signals[start : start + 64] for start in range(0, len(signals), 64))
        return np.concatenate([self.classify(self.transform(chunk)) for chunk in chunks])

    @torch.no_grad()
    def classify(self, inputs: np.ndarray) -> np.ndarray:
        """Class probabilities of what `transform` gave."""
        if self.training:
            self.eval()
        logits = self(torch.tensor(inputs, device=self.device))
        # Without the copy, each chunk's small tensor would pin the heap that its large ones freed.
        return logits.cpu().double().softmax(1).numpy().copy()

    def arrays(self) -> dict[str, np.ndarray]:
        """All that was learned."""
        return {name: value.cpu().numpy().copy() for name, value in self.state_dict().items()}

    def load_arrays(self, arrays: dict[str, np.ndarray]) -> None:
        self.load_state_dict({name: torch.tensor(value) for name, value in arrays.items()})
