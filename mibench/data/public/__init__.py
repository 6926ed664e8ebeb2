"""Public datasets, read through MOABB and described by the files in `conf/dataset/`."""

from mibench.data.public.quirks import CompetitionIVa, OpenBMIWithRest, PhysioNet, Stieger
from mibench.data.public.source import Public

__all__ = ["CompetitionIVa", "OpenBMIWithRest", "PhysioNet", "Public", "Stieger"]
