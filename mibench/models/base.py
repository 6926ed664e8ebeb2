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
    inputs: Tensor  # what `Network.transform` makes of the signals
    labels: Tensor
    domains: Tensor  # each trial's subject; its session, if the network adapts to sessions

    @property
    def unlabelled(self) -> Tensor | None:
        """Inputs of test trials, in the training batches of a network that `trains_on_unlabelled`.

        It is None in validation, and where there are no test trials. It is not one of the items.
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
    """A classifier of (batch, n_chans, n_times).

    A subclass sets `base`, `top` and `final_layer`, which run in that order. The cut between the
    first two is where a multi-branch network would branch.

    If its constructor names the argument `n_train_subjects`, `batch.domains` counts those subjects
    from 0, and is -1 for any other subject, such as one who only validates.

    Any model, also a plain `nn.Module` or a `Classical` one, can declare the facts below. Each is
    a class attribute, or a static method that takes the model's settings as a dictionary.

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
        Whether runs may share the cache of its `transform`, which must then be known by what it
        makes of noise. Declare it in the class that defines `transform`.
    derived_sizes : static method
        From the settings, n_chans and n_classes to the sizes that have several spellings, each in
        one, so that equal networks are one method. None removes a setting. It is not inherited.
    """

    title: Any = ""
    citations: tuple[str, ...] = ()
    figures: tuple[str, ...] = ()
    results_version = 1  # raise it when the same settings give other results
    loss_names: tuple[str, ...] = ("classification",)
    # Whether a trial's output depends on the others of its session. Training batches then hold
    # several trials of each of their sessions; any other batch is one whole session.
    adapts_to_sessions = False
    # Whether its training batches hold test trials without their labels, in `batch.unlabelled`.
    trains_on_unlabelled = False
    # The share of this stage's `max_epochs` that is done, from 0 to 1. It moves with each step.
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
        """The network's input. It has no parameters and treats each trial alone, so runs once."""
        return signals

    # To be exported to ONNX, a `transform` must work on tensors too. Otherwise, give the class a
    # method `transform_module(n_times)` that returns an `nn.Module` which does the same.

    # For activation patterns, give the class a method `spatial_filters(x)` that returns the outputs
    # (batch, n_filters, time) of its linear spatial filters.

    def calibrate(self, inputs: np.ndarray, rows: np.ndarray) -> None:
        """Fit what gradients do not to the training trials, `inputs[rows]`."""

    def keep_statistics(self, inputs: np.ndarray, rows: np.ndarray) -> None:
        """If it adapts to sessions: after training, let `inputs[rows]` stand in for short ones."""

    def finish(self) -> None:
        """Take the form in which the trained network is tested and saved."""

    def embed(self, x: Tensor) -> Tensor:
        """The features (batch, n_features) that the final layer classifies."""
        return self.top(self.base(x))

    def forward(self, x: Tensor) -> Tensor:
        """Logits (batch, n_classes)."""
        return self.final_layer(self.embed(x))

    def losses(self, batch: Batch, wanted: Collection[str]) -> tuple[Tensor, dict[str, Tensor]]:
        """The logits, and at least the `wanted` ones of `loss_names`."""
        logits = self(batch.inputs)
        return logits, {"classification": self.cross_entropy(logits, batch.labels)}

    @property
    def shared_weight(self) -> Tensor | None:
        """The weight matrix through which every loss passes, for rules that compare gradients."""
        return None

    def cross_entropy(self, logits: Tensor, labels: Tensor) -> Tensor:
        total = functional.cross_entropy(logits, labels, self.class_weights, reduction="sum")
        return total / max(len(labels), 1)

    def subject_loss(self, logits: Tensor, domains: Tensor) -> Tensor:
        """The cross-entropy of `logits` (batch, n_train_subjects). Other subjects' trials add 0."""
        total = functional.cross_entropy(logits, domains, ignore_index=TARGET, reduction="sum")
        return total / max(len(domains), 1)

    def count_features(self, *shape: int) -> int:
        """How many features `embed` makes of one input of `shape`."""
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
