"""The spatial-frequency CNN, which reads each channel's energy in a row of bands."""

from itertools import pairwise
from typing import Any

import numpy as np
import torch
from pydantic import PositiveFloat, PositiveInt
from torch import Tensor, nn

from mibench.data.preprocess import Edges, band_edges, filter_bank
from mibench.errors import MibenchError
from mibench.layers import Dropout
from mibench.models.base import Network
from mibench.models.construction import Rate
from mibench.models.fbcnet import FilterMatrices


class _LogVariances(FilterMatrices):
    def forward(self, signals: Tensor) -> Tensor:
        return super().forward(signals).var(-1, correction=0).clamp(min=1e-12).log().transpose(1, 2)


class SFCNN(Network):
    """A small CNN that reads the log-variance of each channel in each band of a filter bank.

    Parameters
    ----------
    fmin : float
        The lowest frequency of the filter bank, in Hz.
    fmax : float
        Its highest frequency, in Hz.
    band_width : float
        The width of each band, in Hz.
    band_step : float
        The distance from the start of one band to the start of the next, in Hz.
    hidden : tuple of int
        The sizes of the hidden dense layers.
    elu : bool
        Use ELU instead of ReLU after the convolutions.
    dropout : float
        The dropout rate.
    """

    shares_transform = True
    citations = ("miao2020",)

    @staticmethod
    def title(settings: dict[str, Any]) -> str:
        is_deep = settings["elu"] and len(settings["hidden"]) > 1
        return "Deep spatial-frequency CNN" if is_deep else "Spatial-frequency CNN"

    @staticmethod
    def reference_rank(settings: dict[str, Any]) -> int:
        return int(len(settings["hidden"]) == 1)

    mean: Tensor
    std: Tensor

    def __init__(
        self,
        n_chans: int,
        n_classes: int,
        sfreq: float,
        fmin: PositiveFloat = 8,
        fmax: PositiveFloat = 30,
        band_width: PositiveFloat = 4,
        band_step: PositiveFloat = 2,
        hidden: tuple[PositiveInt, ...] = (50,),
        elu: bool = False,
        dropout: Rate = 0.5,
        edges: Edges = "wrap",
    ) -> None:
        super().__init__()
        self.sfreq, self.bands = sfreq, band_edges(fmin, fmax, band_width, band_step)
        self.edges = edges
        if len(self.bands) < 2:
            raise MibenchError("SFCNN needs two bands or more. Raise model.fmax.")
        self.register_buffer("mean", torch.zeros(n_chans, len(self.bands)))
        self.register_buffer("std", torch.ones(n_chans, len(self.bands)))
        activation = nn.ELU if elu else nn.ReLU
        self.base = nn.Sequential(
            nn.Conv1d(n_chans, 6, 1),
            activation(),
            nn.Conv1d(6, 12, 2, stride=2),
            activation(),
            nn.Flatten(),
        )
        widths = [12 * (len(self.bands) // 2), *hidden]
        dense = [nn.Sequential(nn.Linear(*sizes), nn.ReLU()) for sizes in pairwise(widths)]
        self.top = nn.Sequential(*dense, Dropout(dropout))
        self.final_layer = nn.Linear(widths[-1], n_classes)
        for parameter in self.parameters():
            if parameter.ndim > 1:
                nn.init.normal_(parameter, std=0.1)
            else:
                nn.init.constant_(parameter, 0.1)

    def transform(self, signals: np.ndarray) -> np.ndarray:
        """Log-variance (n_trials, n_chans, n_bands)."""
        variance = filter_bank(signals, self.sfreq, self.bands, self.edges).var(axis=-1)
        return np.log(np.maximum(variance, 1e-12)).swapaxes(1, 2).copy()

    def transform_module(self, n_times: int) -> nn.Module:
        """`transform` in PyTorch, for export."""
        return _LogVariances(
            filter_bank(np.eye(n_times)[None], self.sfreq, self.bands, self.edges)[0]
        )

    def calibrate(self, inputs: np.ndarray, rows: np.ndarray) -> None:
        self.mean.copy_(torch.from_numpy(inputs[rows].mean(axis=0)))
        self.std.copy_(torch.from_numpy(inputs[rows].std(axis=0)).clamp(min=1e-6))

    def embed(self, x: Tensor) -> Tensor:
        return super().embed((x - self.mean) / self.std)
