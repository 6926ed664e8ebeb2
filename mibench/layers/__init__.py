"""Building blocks that compute the same function as their `torch.nn` forms, faster.

All take and give (batch, channels, time).
"""

from mibench.layers._precision import in_float32
from mibench.layers.constraints import constrain, glorot, he_normal, max_norm
from mibench.layers.convolution import Conv, MultiScale, TransposedConv
from mibench.layers.elementwise import ELU, Dropout, Log, Square
from mibench.layers.form import use_plain_form
from mibench.layers.normalisation import BatchNorm, Fused, NormELU
from mibench.layers.pooling import LogVariance, MaxPool, MeanPool
from mibench.layers.spatiotemporal import SpatialConv, TemporalNormSpatial, TemporalSpatial

__all__ = [
    "ELU",
    "BatchNorm",
    "Conv",
    "Dropout",
    "Fused",
    "Log",
    "LogVariance",
    "MaxPool",
    "MeanPool",
    "MultiScale",
    "NormELU",
    "SpatialConv",
    "Square",
    "TemporalNormSpatial",
    "TemporalSpatial",
    "TransposedConv",
    "constrain",
    "glorot",
    "he_normal",
    "in_float32",
    "max_norm",
    "use_plain_form",
]
