"""Networks and callbacks as a user would write them, for `--config-dir`."""

import os
import random
from pathlib import Path

import lightning.pytorch as lightning
import numpy as np
import psutil
import torch
from torch import nn
from torch.nn import functional

from mibench.models.base import Network


class Linear(Network):
    def __init__(self, n_chans, n_times, n_classes, rate=0.0):
        super().__init__()
        self.base, self.top = nn.Flatten(), nn.Dropout(0.2)
        self.final_layer, self.rate = nn.Linear(n_chans * n_times, n_classes), rate


class OwnOptimizer(Linear):
    def configure_optimizers(self):
        optimizer = torch.optim.SGD(self.parameters(), self.rate, momentum=0.5)
        return [optimizer], [torch.optim.lr_scheduler.MultiStepLR(optimizer, [1, 3], 0.5)]

    def validation_step(self, batch, batch_idx):
        self.log("val_trials", float(len(batch.labels)), reduce_fx="sum")

    def test_step(self, batch, batch_idx):
        raise AssertionError("a hook saw test trials")


class ReturnsLoss(Linear):
    def training_step(self, batch, batch_idx):
        return functional.cross_entropy(self(batch.inputs), batch.labels)


class ReturnsNothing(Linear):
    def training_step(self, batch):
        super().training_step(batch)


class StepsByHand(Linear):
    def training_step(self, batch):
        loss = functional.cross_entropy(self(batch.inputs), batch.labels)
        self.manual_backward(loss)
        self.optimizers().step()
        self.optimizer.zero_grad()
        return loss


class StepsInAHelper(Linear):
    def training_step(self, batch):
        return self.learn(functional.cross_entropy(self(batch.inputs), batch.labels))

    def learn(self, loss):
        loss.backward()
        self.optimizer.step()
        self.optimizer.zero_grad()
        return loss


class TakesTheRate(Linear):
    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), self.optimizer.defaults["lr"])


class WithDomainLoss(Linear):
    loss_names = ("classification", "domain")

    def losses(self, batch, wanted):
        logits, losses = super().losses(batch, wanted)
        self.log("spread", 7.0)
        return logits, losses | {"domain": logits.square().mean()}

    @property
    def shared_weight(self):
        return self.final_layer.weight


class LacksALoss(Linear):
    loss_names = ("classification", "domain")


class PlainWithTransform(nn.Module):
    def __init__(self, n_chans, n_classes, calls=False):
        super().__init__()
        self.head, self.calls = nn.Linear(n_chans, n_classes), calls

    def transform(self, x):
        return 2 * x

    def forward(self, x):
        return self.head((self.transform(x) if self.calls else x).var(-1))


class Plain(lightning.LightningModule):
    def __init__(self, n_chans, n_classes, weights=1.0):
        super().__init__()
        self.head, self.gain = nn.Linear(n_chans, n_classes), weights

    def forward(self, x):
        return self.head(self.gain * x.var(-1).log())

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 0.1)


class Watch(lightning.Callback):
    """Logs the gradient's norm, the precision, and the accuracy that it is shown."""

    def on_before_zero_grad(self, trainer, network, optimizer):
        self.log("half", float(self.dtype == torch.bfloat16))

    def on_fit_start(self, trainer, network):
        def look(layer, inputs, output):
            self.dtype = output.dtype

        network.final_layer.register_forward_hook(look)

    def on_train_batch_end(self, trainer, network, *_):
        norms = torch.stack([each.grad.norm() for each in network.parameters()])
        self.log("gradient", norms.norm(), on_step=False, on_epoch=True, reduce_fx="max")

    def on_train_epoch_end(self, trainer, network):
        self.log("seen_accuracy", trainer.callback_metrics["val_accuracy"])


class Shake(lightning.Callback):
    """Moves the weights by its own count, the last score and all three global generators."""

    count = 0

    def on_train_epoch_start(self, trainer, network):
        self.count += 1
        drawn = random.random() + np.random.rand() + torch.rand(()).item()  # noqa: NPY002
        history = trainer.global_step + float(trainer.callback_metrics.get("val_loss", 0))
        network.final_layer.weight.data[0] += 1e-4 * (self.count * drawn + history)

    def state_dict(self):
        return {"count": self.count}

    def load_state_dict(self, state):
        self.count = state["count"]


class Unsavable(lightning.Callback):
    def state_dict(self):
        return {"held": object()}


class Kill(lightning.Callback):
    """Notes each epoch in `file`, and kills its process in the one that $KILL_IN_EPOCH names."""

    def __init__(self, file):
        self.file = Path(file)

    def on_train_epoch_end(self, trainer, network):
        with self.file.open("a") as file:
            file.write(f"{trainer.current_epoch}\n")
        if os.environ.get("KILL_IN_EPOCH") == str(trainer.current_epoch):
            psutil.Process().kill()
