"""Which axis of an array holds the trials, the channels and time."""

from collections.abc import Sequence
from itertools import permutations

import numpy as np

from mibench.data.files._events.labels import ROW_A_TRIAL
from mibench.data.files.content import choices, setting
from mibench.errors import MibenchError

AXES = ("trials", "channels", "time")


def arrange(
    arrays: Sequence[np.ndarray],
    given: Sequence[str] | None,
    n_chans: int | None,
    n_labels: int | None,
    usual: bool,
) -> tuple[np.ndarray, list[int], list[str]]:
    """Join arrays of one layout into (n_trials, n_chans, n_times), or (n_chans, n_samples).

    Returns that, the number of trials in each array, and notes.
    """
    order, notes = order_of(arrays, given, n_chans, n_labels, usual)
    target = AXES[-len(order) :]
    arranged = [array.transpose([order.index(axis) for axis in target]) for array in arrays]
    return np.concatenate(arranged), [len(array) for array in arranged], notes


def order_of(
    arrays: Sequence[np.ndarray],
    given: Sequence[str] | None,
    n_chans: int | None,
    n_labels: int | None,
    usual: bool,
) -> tuple[tuple[str, ...], list[str]]:
    """The order of the arrays' axes, and a note if it is inferred.

    Unless `given`, it is the only one that fits the counts; of several, that of `AXES` is taken
    only if it is `usual`.
    """
    shape = arrays[0].shape
    target = AXES[-len(shape) :]
    if given and sorted(given) != sorted(target):
        raise MibenchError(
            f"Its signals have the shape {shape}. dataset.axes must name each of "
            f"{', '.join(target)} once."
        )
    orders = [tuple(given)] if given else list(permutations(target))
    fitting = [order for order in orders if _fits(arrays, order, n_chans, n_labels, bool(given))]
    if not fitting:
        counts = {"channel names": n_chans, "labels": n_labels}
        known = " and ".join(f"{count} {name}" for name, count in counts.items() if count)
        advice = ""
        if len(shape) == 2 and n_labels == shape[0]:
            advice = f" {ROW_A_TRIAL}"
        raise MibenchError(
            f"Its signals, of shape {' and '.join(str(array.shape) for array in arrays)}, do not "
            f"fit {known or 'together'}. Check dataset.ch_names, dataset.labels and dataset.axes."
            f"{advice}"
        )
    is_certain = len(fitting) == 1 and (bool(given) or fitting == [target])
    if len(fitting) > 1:
        likely = [order for order in fitting if not _has_smooth_trials(arrays[0], order)]
        fitting = likely or fitting
    if len(fitting) > 1 and not (usual and target in fitting):
        options = choices("axes", fitting)
        raise MibenchError(f"The order of its axes {shape} is ambiguous. Set {options}.")
    order = fitting[0]
    notes = [
        f"The axes are assumed to be {', '.join(order)}. To change the order, set dataset.axes."
    ]
    return order, [] if is_certain else notes


def unflatten(
    rows: np.ndarray, given: Sequence[str], n_chans: int | None
) -> tuple[np.ndarray, list[str]]:
    """A row a trial as three axes, in the order `given`, and a warning if that looks wrong."""
    if (
        given[0] != "trials"
        or sorted(given) != sorted(AXES)
        or not n_chans
        or rows.shape[1] % n_chans
    ):
        raise MibenchError(
            f"To cut its rows of {rows.shape[1]} values into channels, dataset.axes must begin "
            "with trials, and dataset.ch_names must name channels that share those values equally."
        )
    readings = {
        "channels": rows.reshape(len(rows), n_chans, -1),
        "time": rows.reshape(len(rows), -1, n_chans),
    }
    roughness = {
        "channels": _roughness(readings["channels"], axis=2),
        "time": _roughness(readings["time"], axis=1),
    }
    faults = []
    if roughness[given[2]] < 0.8 * roughness[given[1]]:
        other = setting("axes", ["trials", given[2], given[1]])
        faults.append(f"Its signals look scrambled: they are much smoother with {other}.")
    return readings[given[1]], faults


def _fits(
    arrays: Sequence[np.ndarray],
    order: tuple[str, ...],
    n_chans: int | None,
    n_labels: int | None,
    is_given: bool,
) -> bool:
    sizes = [dict(zip(order, array.shape, strict=True)) for array in arrays]
    first = sizes[0]
    return (
        all(each[axis] == first[axis] for each in sizes for axis in ("channels", "time"))
        and n_labels in (None, first.get("trials", first["time"]))
        and n_chans in (None, first["channels"])
        and (is_given or n_chans is not None or first["channels"] <= first["time"])
    )


def _has_smooth_trials(array: np.ndarray, order: tuple[str, ...]) -> bool:
    """Whether successive trials would be more alike than successive samples, as in no EEG."""
    if "trials" not in order:
        return False
    return _roughness(array, order.index("trials")) < 0.8 * _roughness(array, order.index("time"))


def _roughness(array: np.ndarray, axis: int) -> float:
    """The mean step along an axis, in a corner of three axes."""
    return float(np.nanmean(np.abs(np.diff(array[:64, :64, :64].astype(float), axis=axis))))
