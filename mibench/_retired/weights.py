"""The raw spatial weights that reports once drew. They now draw activation patterns."""

from typing import Any

import numpy as np

from mibench.models.classical import Classical

MOST_FILTERS = 6


def spatial_filters(model: Any, n_chans: int) -> tuple[dict[str, np.ndarray], str]:
    """Some filters (n_chans,) by title, and a sentence on which; none if the model has none."""
    if "filters" in getattr(model, "state", {}):
        bank, filters = model.state["filters"], {}
        for index in model.state["selected"][:MOST_FILTERS]:
            band, number = divmod(int(index), bank.shape[1])
            edges = ", {:g}-{:g} Hz".format(*model.bands[band]) if model.bands else ""
            filters[f"CSP {number + 1}{edges}"] = bank[band, number]
        return filters, f"Shown: {len(filters)} of {len(model.state['selected'])} in use."
    if (kernels := _first_spatial_layer(model, n_chans)) is None:
        return {}, ""
    shown = np.unique(np.linspace(0, len(kernels) - 1, MOST_FILTERS).round().astype(int))
    filters = {f"Filter {i + 1}": np.linalg.svd(kernels[i], False)[0][:, 0] for i in shown}
    remark = f"Shown: {len(filters)} of {len(kernels)}, evenly spaced"
    if kernels.shape[2] > 1:
        remark += ", by their leading singular vectors"
    return filters, f"{remark}."


def _first_spatial_layer(model: Any, n_chans: int) -> np.ndarray | None:
    """Its weights as (n_filters, n_chans, n_other), the last axis being maps or time."""
    if isinstance(model, Classical):
        return None
    from torch import nn

    from mibench.layers import SpatialConv

    for layer in model.base.modules():
        if isinstance(layer, SpatialConv):
            return layer.weight.detach()[..., 0].mT.numpy()
    first = model.base[0] if isinstance(model.base, nn.Sequential) else None
    if isinstance(first, nn.Conv1d) and first.weight.shape[1] == n_chans:
        return first.weight.detach().numpy()
    return None
