"""A network: learned spatial filters, and then their log power."""

from torch import nn


class MyModel(nn.Module):
    title = "MyModel"  # its name in tables

    # mibench supplies n_chans, n_times, n_classes, sfreq and ch_names if you name them.
    def __init__(self, n_chans, n_classes, n_filters=8):
        super().__init__()
        self.spatial = nn.Conv1d(n_chans, n_filters, 1)
        self.head = nn.Sequential(nn.BatchNorm1d(n_filters), nn.Linear(n_filters, n_classes))

    def forward(self, x):
        """From trials (batch, n_chans, n_times) to logits (batch, n_classes)."""
        return self.head(self.spatial(x).var(-1).log())
