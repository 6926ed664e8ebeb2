"""After each epoch: validate, set the learning rate, keep the best weights, decide to stop."""

import math

import lightning.pytorch as lightning
import numpy as np
import torch
from torch import Tensor, nn

from mibench.errors import MibenchError
from mibench.models.base import Batch, Network
from mibench.settings import Trainer
from mibench.training.batches import as_batch
from mibench.training.examples import Examples

State = dict[str, Tensor]


class Patience:
    """Counts the epochs since a cost last fell by more than `min_delta`."""

    def __init__(self, min_delta: float) -> None:
        self.min_delta, self.best, self.waited = min_delta, math.inf, 0

    def update(self, cost: float) -> None:
        self.waited += 1
        if cost < self.best - self.min_delta:
            self.best, self.waited = cost, 0


class Selection(lightning.Callback):
    """Validates in a loop of its own, which costs far less than Lightning's."""

    def __init__(self, network: Network, validation: list[Examples], settings: Trainer) -> None:
        self.network, self.validation, self.settings = network, validation, settings
        self.stopping, self.plateau = Patience(settings.min_delta), Patience(1e-4)
        self.best: list[tuple[tuple[float, float], int, State]] = []
        self.history: list[dict[str, float]] = []

    def on_train_epoch_end(self, trainer: lightning.Trainer, _: lightning.LightningModule) -> None:
        rule, epoch = self.network.rule, len(self.history) + 1
        train = torch.stack(self.network.step_losses).mean(0).double().cpu().numpy()
        n_batches = [len(self.network.step_losses), len(self.validation)]
        self.network.step_losses.clear()
        validation, accuracy = self._validate()
        for name, total in zip(rule.names, train + validation, strict=True):
            if not math.isfinite(total):
                raise MibenchError(
                    f"The {name} loss turned NaN or infinite in epoch {epoch}. Lower trainer.lr, "
                    "and check the amplitudes with `mibench inspect`."
                )
        # The starting weights, so that epochs stay comparable while a rule moves them.
        loss = float(rule.initial @ validation)
        row = {"epoch": epoch, "lr": self.network.optimizer.param_groups[0]["lr"]}
        row |= {"train_loss": rule.initial @ train, "val_loss": loss, "val_accuracy": accuracy}
        for kind, values in (("train", train), ("val", validation), ("weight", rule.weights)):
            row |= {f"{kind}_{name}": value for name, value in zip(rule.names, values, strict=True)}
        self.history.append(row)
        rule.after_epoch(train, validation, n_batches)

        cost = {"loss": loss, "accuracy": -accuracy, "last": -epoch}[self.settings.monitor]
        self._remember((cost, loss), epoch)
        self.stopping.update(cost)
        self.plateau.update(cost)
        self.network.optimizer.param_groups[0]["lr"] = self._next_rate(row["lr"], epoch)
        patience = self.settings.patience or math.inf
        trainer.should_stop = self.stopping.waited >= patience and epoch >= self.settings.min_epochs

    @torch.no_grad()
    def _validate(self) -> tuple[np.ndarray, float]:
        """Each loss's mean over the validation trials, and the accuracy."""
        network, names = self.network, self.network.rule.names
        training = [module for module in network.modules() if module.training]
        _set_training(training, False)
        totals, n_right = torch.zeros(len(names), device=network.device), 0
        for examples in self.validation:
            tensors = as_batch(examples.inputs(), examples.labels, examples.domains)
            batch = Batch(*(tensor.to(network.device) for tensor in tensors))
            logits, losses = network.losses(batch, names)
            totals += len(examples) * torch.stack([losses[name] for name in names])
            n_right += int((logits.argmax(1) == batch.labels).sum())
        _set_training(training, True)
        count = sum(map(len, self.validation))
        return totals.double().cpu().numpy() / count, n_right / count

    def _next_rate(self, rate: float, epoch: int) -> float:
        settings, progress = self.settings, epoch / self.settings.max_epochs
        if settings.schedule == "plateau" and self.plateau.waited >= settings.plateau_patience:
            self.plateau.waited = 0
            return min(rate, max(rate / 2, settings.min_lr))
        if settings.schedule == "inverse":
            return settings.lr / (1 + 10 * progress) ** 0.75
        if settings.schedule == "cosine":
            return max(settings.lr * (1 + math.cos(math.pi * progress)) / 2, settings.min_lr)
        return rate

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
                name: torch.stack([state[name] for state in states]).mean(0)
                if value.is_floating_point()
                else value
                for name, value in states[0].items()
            }
        )
        for row in self.history:
            row["selected"] = int(row["epoch"] in [epoch for _, epoch, _ in self.best])


def _set_training(modules: list[nn.Module], training: bool) -> None:
    for module in modules:
        vars(module)["training"] = training
