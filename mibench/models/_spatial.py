"""The spatial filters that a model declares, from which activation patterns are drawn."""

from typing import Any

import numpy as np

from mibench.errors import MibenchError
from mibench.models.classical import Classical


def spatial_outputs(model: Any, signals: np.ndarray) -> np.ndarray | None:
    """What the model's `spatial_filters` make of preprocessed trials; None if it declares none.

    That method must be linear in the signals, and may filter over time too. It returns
    (n_trials, n_filters, time). A network's takes the same tensor as its `forward`.
    """
    if not hasattr(model, "spatial_filters"):
        return None
    if isinstance(model, Classical):
        outputs = model.spatial_filters(signals)
    else:
        import torch

        with torch.no_grad():
            found = model.eval().spatial_filters(torch.tensor(model.transform(signals)))
        outputs = None if found is None else found.numpy()
    if outputs is not None and (outputs.ndim != 3 or len(outputs) != len(signals)):
        raise MibenchError(
            f"The model's spatial_filters gives the shape {outputs.shape} for {len(signals)} "
            "trials. Make it return (n_trials, n_filters, time)."
        )
    return outputs
