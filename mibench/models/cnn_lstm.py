"""A CNN and an LSTM side by side. The published sizes are unknown, so these are a stand-in."""

import torch
from pydantic import PositiveInt
from torch import Tensor, nn

from mibench.layers import BatchNorm, Conv, Dropout, MeanPool, NormELU, SpatialConv, TemporalSpatial
from mibench.models.base import Network
from mibench.models.construction import Rate


class CNNLSTM(Network):
    """Runs a CNN and an LSTM side by side, and classifies their joined features.

    Parameters
    ----------
    n_filters : int
        The number of the CNN's temporal filters, and of its spatial filters.
    hidden : int
        The size of the LSTM's state.
    frame : int
        The number of samples that the LSTM reads in one step.
    dropout : float
        The dropout rate.
    """

    title = "CNN+LSTM"

    def __init__(
        self,
        n_chans: int,
        n_times: int,
        n_classes: int,
        n_filters: PositiveInt = 40,
        hidden: PositiveInt = 64,
        frame: PositiveInt = 25,
        dropout: Rate = 0.5,
    ) -> None:
        super().__init__()
        self.base = nn.Sequential(
            TemporalSpatial(Conv(1, n_filters, 25), SpatialConv(n_filters, n_filters, n_chans)),
            NormELU(n_filters),
            MeanPool(75, 15),
            nn.Flatten(),
        )
        self.frame, self.norm = frame, BatchNorm(n_chans)
        self.lstm = nn.LSTM(n_chans * frame, hidden, batch_first=True)
        self.top = Dropout(dropout)
        self.final_layer = nn.Linear(self.count_features(n_chans, n_times), n_classes)

    def embed(self, x: Tensor) -> Tensor:
        n_frames = x.shape[-1] // self.frame
        samples = self.norm(x)[..., : n_frames * self.frame].mT
        states = self.lstm(samples.reshape(x.shape[0], n_frames, -1))[0]
        return self.top(torch.cat([self.base(x), states.mean(1)], dim=1))

    def spatial_filters(self, x: Tensor) -> Tensor:
        return self.base[0](x)
