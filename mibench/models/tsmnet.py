"""TSMNet: covariances of learned filters, normalised for each session, in the tangent space."""

from collections.abc import Collection
from typing import Annotated, Any

import numpy as np
import torch
from pydantic import Field, PositiveInt
from torch import Tensor, nn

from mibench.errors import MibenchError
from mibench.layers import spd
from mibench.losses.weighting import Fixed
from mibench.models.base import Batch, Network

EIGENVALUE_FLOOR = 1e-4  # of a trial's mean eigenvalue
SETTLING = 0.8  # the share of the epochs in which the momentum falls to its last value


class Covariances(nn.Module):
    """(batch, n_chans, n_times) to float64 (batch, size, size)."""

    def __init__(
        self, n_chans: int, n_temporal: int, kernel: int, n_spatial: int, size: int
    ) -> None:
        super().__init__()
        # Without biases, which a covariance would not show.
        self.temporal = nn.Conv1d(
            1, n_temporal, kernel, padding="same", padding_mode="reflect", bias=False
        )
        self.spatial = nn.Linear(n_chans * n_temporal, n_spatial, bias=False)
        self.subspace = nn.Parameter(nn.init.orthogonal_(torch.empty(size, n_spatial)))

    def forward(self, x: Tensor) -> Tensor:
        filters = self.filters()
        covariances = torch.cat([self._covariances(part, filters) for part in x.split(64)])
        return spd.rectify(covariances, EIGENVALUE_FLOOR)

    def filters(self) -> Tensor:
        subspace = self.subspace.double()
        orthonormal = spd.power(subspace @ subspace.T, -0.5) @ subspace
        # Projecting the filters equals projecting their covariance (BiMap), and costs less.
        return orthonormal.float() @ self.spatial.weight

    def sources(self, x: Tensor, filters: Tensor) -> Tensor:
        n_trials, _, n_times = x.shape
        bands = self.temporal(x.reshape(-1, 1, n_times)).view(n_trials, -1, n_times)
        return filters.expand(n_trials, -1, -1) @ bands

    def _covariances(self, x: Tensor, filters: Tensor) -> Tensor:
        sources = self.sources(x, filters).double()
        sources = sources - sources.mean(-1, keepdim=True)
        return sources @ sources.mT / (x.shape[-1] - 1)


class TSMNet(Network):
    """Classifies the covariances of learned filters in the tangent space.

    It normalises each session by that session's unlabelled trials, so its runs are marked.

    Parameters
    ----------
    n_temporal : int
        The number of temporal filters.
    kernel : int
        Their length, in samples.
    n_spatial : int
        The number of spatial filters.
    n_components : int
        The size of the covariances. It is lowered to `n_temporal` times the number of channels if
        that is smaller.
    momentum : float
        A batch's share in the running statistics of its session. During training, the share falls
        from 1 to this value.
    """

    title = "TSMNet"
    citations = ("kobler2022",)
    adapts_to_sessions = True
    base: Covariances
    top: spd.SessionNorm

    def __init__(
        self,
        n_chans: int,
        n_times: int,
        n_classes: int,
        n_temporal: PositiveInt = 4,
        kernel: PositiveInt = 25,
        n_spatial: PositiveInt = 40,
        n_components: PositiveInt = 20,
        momentum: Annotated[float, Field(gt=0, le=1)] = 0.2,
    ) -> None:
        super().__init__()
        if n_components > n_spatial:
            raise MibenchError(
                f"model.n_components={n_components} is more than the {n_spatial} spatial filters "
                "can span. Lower it, or raise model.n_spatial."
            )
        if n_times < max(kernel, 2):
            raise MibenchError(
                f"Trials of {n_times} samples are too short for TSMNet. Lengthen the window with "
                "preprocess.tmax, or lower model.kernel."
            )
        size = min(n_components, n_chans * n_temporal)  # the filters span no more
        self.last_momentum = momentum
        self.base = Covariances(n_chans, n_temporal, kernel, n_spatial, size)
        self.top = spd.SessionNorm(size)
        self.final_layer = nn.Linear(size * (size + 1) // 2, n_classes)

    def spatial_filters(self, x: Tensor) -> Tensor:
        return self.base.sources(x, self.base.filters())

    def embed(self, x: Tensor, sessions: Tensor | None = None) -> Tensor:
        """The upper triangles of the tangent matrices, weighted so as to keep their norm."""
        tangents = self.top(self.base(x), sessions).float()
        size = tangents.shape[-1]
        rows, columns = torch.triu_indices(size, size, device=x.device)
        return tangents[:, rows, columns] * torch.where(rows == columns, 1, 2**0.5)

    def losses(self, batch: Batch, wanted: Collection[str]) -> tuple[Tensor, dict[str, Tensor]]:
        logits = self.final_layer(self.embed(batch.inputs, batch.domains))
        return logits, {"classification": self.cross_entropy(logits, batch.labels)}

    @torch.no_grad()
    def keep_statistics(self, inputs: np.ndarray, rows: np.ndarray) -> None:
        chunks = (inputs[part] for part in np.split(rows, range(64, len(rows), 64)))
        matrices = [self.base(torch.tensor(chunk, device=self.device)) for chunk in chunks]
        self.top.mean, self.top.variance = spd.statistics_of(torch.cat(matrices))

    def prepare_training(self, rule: Fixed, optimizer: torch.optim.Optimizer) -> None:
        super().prepare_training(rule, optimizer)
        self.top.running = {}

    def on_train_epoch_start(self) -> None:
        """While the weights move fast, old statistics are stale: the momentum starts at 1."""
        n_epochs = max(SETTLING * (self.trainer.max_epochs or 0) - 1, 1)
        remaining = max(1 - self.current_epoch / n_epochs, 0)
        self.top.momentum = 1 + self.last_momentum - self.last_momentum**remaining

    # The running statistics are no weights, but an interrupted stage goes on from them.
    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["running_statistics"] = dict(self.top.running)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.top.running = dict(checkpoint["running_statistics"])
