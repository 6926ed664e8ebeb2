"""What steers a stage: the optimizer, and after each epoch validation, schedule and stopping."""

import math
from typing import Any

import lightning.pytorch as lightning
import numpy as np
import torch
from torch import Tensor, nn
from torch.optim.lr_scheduler import LambdaLR, LRScheduler, ReduceLROnPlateau

from mibench.errors import DivergedError, MibenchError
from mibench.models.base import Batch, Network
from mibench.settings import Trainer
from mibench.training.batches import ValidationBatches
from mibench.training.extensions import is_extended
from mibench.training.task import Examples

State = dict[str, Tensor]

_OTHER_COLUMNS = ("subject", "fold", "member", "stage", "selected")  # of the stored history


class Patience:
    """Counts the epochs since a cost last fell by more than `min_delta`, or tied if that counts."""

    def __init__(self, min_delta: float, ties_count: bool = False) -> None:
        self.min_delta, self.ties_count = min_delta, ties_count
        self.best, self.waited = math.inf, 0

    def update(self, cost: float) -> None:
        self.waited += 1
        if cost < self.best - self.min_delta or (self.ties_count and cost == self.best):
            self.best, self.waited = cost, 0


class EpochSelector(lightning.Callback):
    """Validates in a loop of its own, which costs far less than Lightning's.

    Where Lightning's runs too, this comes first at its end, so that all others see the scores.
    """

    def __init__(self, network: Network, validation: list[Examples], settings: Trainer) -> None:
        self.network, self.validation, self.settings = network, validation, settings
        self.held_out = ValidationBatches(validation) if validation else None
        self.is_extended = is_extended(network, settings)
        self.first_of_ties = settings.ties == "first" and settings.monitor == "accuracy"
        self.stopping = Patience(settings.min_delta, self.first_of_ties)
        self.scheduler: LRScheduler | None = None
        self.best: list[tuple[tuple[float, float], int, State]] = []
        self.history: list[dict[str, float]] = []

    def on_fit_start(self, trainer: lightning.Trainer, _: lightning.LightningModule) -> None:
        offered = self.network.optimizer
        if offered in trainer.optimizers and not trainer.lr_scheduler_configs:
            self.scheduler = make_scheduler(offered, self.settings)
        self.network.optimizer = trainer.optimizers[0]

    def on_train_epoch_start(
        self, trainer: lightning.Trainer, _: lightning.LightningModule
    ) -> None:
        self._add_logged(trainer)
        self.rate = self.network.optimizer.param_groups[0]["lr"]

    def on_validation_epoch_end(
        self, trainer: lightning.Trainer, _: lightning.LightningModule
    ) -> None:
        self._end_epoch(trainer)

    def on_train_epoch_end(self, trainer: lightning.Trainer, _: lightning.LightningModule) -> None:
        if not trainer.enable_validation:
            self._end_epoch(trainer)

    def on_train_end(self, trainer: lightning.Trainer, _: lightning.LightningModule) -> None:
        self._add_logged(trainer)

    def _add_logged(self, trainer: lightning.Trainer) -> None:
        """Put what the last epoch gave to `self.log` in its row."""
        if self.history:
            for name, value in trainer.callback_metrics.items():
                if name not in _OTHER_COLUMNS:
                    self.history[-1].setdefault(name, float(value))

    def _end_epoch(self, trainer: lightning.Trainer) -> None:
        row, epoch = self._measure(int(trainer.num_training_batches)), len(self.history) + 1
        self.history.append(row)
        scores = {name: float(row[name]) for name in row if name != "epoch"}
        if self.is_extended:
            self.network.log_dict(scores)
        else:  # a network's own hooks can read them here, and logging is slow
            trainer.callback_metrics.update({name: torch.tensor(scores[name]) for name in scores})

        loss, accuracy = row.get("val_loss", 0.0), row.get("val_accuracy", 0.0)
        cost = {"loss": loss, "accuracy": -accuracy, "last": -epoch}[self.settings.monitor]
        self._remember((cost, epoch if self.first_of_ties else loss), epoch)
        self.stopping.update(cost)
        if isinstance(self.scheduler, ReduceLROnPlateau):
            self.scheduler.step(cost)
        elif self.scheduler:
            self.scheduler.step()
        patience = self.settings.patience or math.inf
        if self.stopping.waited >= patience and epoch >= self.settings.min_epochs:
            trainer.should_stop = True

    def _measure(self, n_batches: int) -> dict[str, float]:
        """The epoch's row of the history. The rule of the losses' weights sees it too."""
        rule, epoch = self.network.rule, len(self.history) + 1
        train_loss, train = self._training_losses()
        row = {"epoch": epoch, "lr": float(self.rate), "train_loss": train_loss}
        totals = np.full(len(rule.names), train_loss) if train is None else train
        validation = None
        if self.validation:
            validation, accuracy = self._validate()
            totals = totals + validation
            # The starting weights, so that epochs stay comparable while a rule moves them.
            row |= {"val_loss": float(rule.initial @ validation), "val_accuracy": accuracy}
        for name, total in zip(rule.names, totals, strict=True):
            if not math.isfinite(total):
                raise DivergedError(
                    f"The {name} loss became NaN or infinite in epoch {epoch}. Lower trainer.lr, "
                    "and check the amplitudes with `mibench inspect`."
                )
        for kind, values in (("train", train), ("val", validation), ("weight", rule.weights)):
            if values is not None:
                names = [f"{kind}_{name}" for name in rule.names]
                row |= dict(zip(names, values.tolist(), strict=True))
        if train is not None and validation is not None:
            rule.after_epoch(train, validation, self._windows(n_batches))
        return row

    def _training_losses(self) -> tuple[float, np.ndarray | None]:
        """The epoch's mean loss, and its parts unless the network's own step hides them."""
        network = self.network
        parts, returned = network.step_losses, network.returned_losses
        network.step_losses, network.returned_losses = [], []
        if parts:
            means = torch.stack(parts).mean(0).cpu().double().numpy()
            return float(network.rule.initial @ means), means
        if returned:
            return float(torch.stack(returned).mean()), None
        raise MibenchError(
            f"{type(network).__name__}.training_step returned no loss for a whole epoch. Make it "
            "return the loss."
        )

    def _windows(self, n_training_batches: int) -> list[int]:
        """The training and validation batches an epoch, as GradApprox counts them."""
        if not self.network.rule.settings.equal_windows:
            return [n_training_batches, len(self.validation)]
        n_trials = sum(map(len, self.validation))
        return [n_training_batches, math.ceil(n_trials / max(n_trials // n_training_batches, 1))]

    @torch.no_grad()
    def _validate(self) -> tuple[np.ndarray, float]:
        """Each loss's mean over the validation trials, and the accuracy."""
        network, names = self.network, self.network.rule.names
        training = [module for module in network.modules() if module.training]
        _set_training(training, False)
        totals = torch.zeros(len(names), device=network.device)
        n_right = torch.zeros((), dtype=torch.int64, device=network.device)
        for tensors in self.held_out or []:
            batch = Batch(*(tensor.to(network.device) for tensor in tensors))
            logits, losses = network.losses(batch, names)
            totals += len(batch.labels) * torch.stack([losses[name] for name in names])
            n_right += (logits.argmax(1) == batch.labels).sum()
        _set_training(training, True)
        count = sum(map(len, self.validation))
        return totals.cpu().double().numpy() / count, int(n_right) / count

    def _remember(self, cost: tuple[float, float], epoch: int) -> None:
        if len(self.best) < self.settings.average_epochs or cost < self.best[-1][0]:
            state = {name: value.clone() for name, value in self.network.state_dict().items()}
            ranked = sorted([*self.best, (cost, epoch, state)], key=lambda entry: entry[:2])
            self.best = ranked[: self.settings.average_epochs]

    def restore(self) -> None:
        """Give the network the best epoch's weights, or the mean of the best few."""
        states = [state for _, _, state in self.best]
        self.network.load_state_dict(
            {
                name: torch.stack([state[name].cpu() for state in states]).mean(0)
                if value.is_floating_point()
                else value
                for name, value in states[0].items()
            }
        )
        for row in self.history:
            row["selected"] = int(row["epoch"] in [epoch for _, epoch, _ in self.best])

    def state(self) -> dict[str, Any]:
        """All that `load` needs. No `state_dict`, which would swell users' checkpoint files."""
        return {
            "history": self.history,
            "best": self.best,
            "stopping": vars(self.stopping),
            "scheduler": self.scheduler and self.scheduler.state_dict(),
            "rule": self.network.rule.state_dict(),
        }

    def load(self, state: dict[str, Any]) -> None:
        self.history, self.best = state["history"], state["best"]
        vars(self.stopping).update(state["stopping"])
        if self.scheduler:
            self.scheduler.load_state_dict(state["scheduler"])
        self.network.rule.load_state_dict(state["rule"])


def _set_training(modules: list[nn.Module], training: bool) -> None:
    for module in modules:
        vars(module)["training"] = training


def make_optimizer(network: nn.Module, settings: Trainer) -> torch.optim.Optimizer:
    parameters = [each for each in network.parameters() if each.requires_grad]
    if settings.optimizer == "adadelta":
        return torch.optim.Adadelta(parameters, settings.lr, weight_decay=settings.weight_decay)
    adam = torch.optim.AdamW if settings.optimizer == "adamw" else torch.optim.Adam
    fused = settings.precision == "32"  # in mixed precision, Lightning will not clip a fused one
    return adam(parameters, settings.lr, weight_decay=settings.weight_decay, fused=fused)


def make_scheduler(optimizer: torch.optim.Optimizer, settings: Trainer) -> LRScheduler | None:
    """A scheduler to step once an epoch."""

    def inverse(epoch: int) -> float:
        return (1 + 10 * epoch / settings.max_epochs) ** -0.75

    def cosine(epoch: int) -> float:
        share = (1 + math.cos(math.pi * epoch / settings.max_epochs)) / 2
        return max(share, settings.min_lr / settings.lr) if epoch else 1.0

    if settings.schedule == "constant":
        return None
    if settings.schedule == "plateau":
        return ReduceLROnPlateau(
            optimizer,
            factor=0.5,
            patience=settings.plateau_patience - 1,  # PyTorch acts when its patience is exceeded
            threshold_mode="abs",
            min_lr=settings.min_lr,
            eps=0,
        )
    return LambdaLR(optimizer, inverse if settings.schedule == "inverse" else cosine)
