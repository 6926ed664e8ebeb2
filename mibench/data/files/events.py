"""Labels and events: reading them from arrays, and mapping them to classes."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from mibench.data.files.content import Content
from mibench.data.source import natural_order
from mibench.errors import MibenchError

# A value held for less than this is a marker; one held for longer labels a block.
MARKER_SECONDS = 0.25
STRAY_SECONDS = 0.1


def as_name(value: Any) -> str:
    """A label as text, the same for 1, 1.0, "01" and True. Empty if it is missing."""
    text = value.decode(errors="replace") if isinstance(value, bytes) else str(value)
    text = unicodedata.normalize("NFKC", text).strip()
    text = {"true": "1", "false": "0", "nan": "", "n/a": ""}.get(text.lower(), text)
    whole = re.fullmatch(r"([+-]?[0-9]+)([.,]0*)?", text)
    return str(int(whole[1])) if whole else text


def as_names(values: Any) -> np.ndarray:
    """A vector of labels as text. Those that differ only in letter case get one spelling."""
    distinct, positions = np.unique(np.asarray(values).ravel(), return_inverse=True)
    spellings: dict[str, str] = {}
    names = [as_name(value) for value in distinct]
    for index in np.argsort(-np.bincount(positions), kind="stable"):
        spellings.setdefault(names[index].casefold(), names[index])
    return np.array([spellings[name.casefold()] for name in names], dtype=str)[positions]


def decode_labels(values: Any) -> np.ndarray:
    """Names from a vector of labels, or from a one-hot matrix, whose classes count from 0."""
    array = np.squeeze(values)
    if array.ndim < 2:
        return as_names(array)
    if array.ndim == 2 and array.dtype.kind in "biuf" and np.isin(array, (-1, 0, 1)).all():
        for axis in (1, 0):
            if ((array == 1).sum(axis=axis) == 1).all():
                return as_names(array.argmax(axis=axis))
    raise MibenchError(
        f"Its labels have the shape {array.shape}, and are neither a vector nor one-hot. Name the "
        "variable that holds them with dataset.labels."
    )


def changes(values: np.ndarray) -> np.ndarray:
    """The positions at which a stretch of equal values begins."""
    return np.flatnonzero(np.r_[True, values[1:] != values[:-1]])


def set_sample_labels(
    content: Content, names: np.ndarray, sfreq: float, trials: np.ndarray | None = None
) -> None:
    """Turn a name for every sample into events: one for each marker, or for each block.

    A block also ends where `trials`, a trial's number for every sample, changes.
    """
    starts = changes(names) if trials is None else np.union1d(changes(names), changes(trials))
    lengths, values = np.diff(starts, append=len(names)), names[starts]
    is_event = ~np.isin(values, ("", "0"))
    if is_event.any() and np.median(lengths[is_event]) >= MARKER_SECONDS * sfreq:
        # A few empty or mistyped cells must neither be a trial nor make two trials of a block.
        is_stray = lengths < STRAY_SECONDS * sfreq
        is_event = (values != "") & ~is_stray
        for gap in np.flatnonzero(is_stray[1:-1])[::-1] + 1:
            if values[gap - 1] == values[gap + 1]:
                lengths[gap - 1] += lengths[gap] + lengths[gap + 1]
                is_event[gap + 1] = False
        if strays := Counter(filter(None, values[is_stray].tolist())):
            content.faults.append(f"Labels too brief for a block are ignored: {listing(strays)}.")
        content.lengths = lengths[is_event]
    content.onsets, content.labels = starts[is_event], values[is_event].tolist()


def _key(name: str) -> str:
    return "".join(as_name(name).casefold().split())


def _aliases(name: str) -> set[str]:
    """`Stimulus/S  1` answers to that, `Stimulus`, `S1` and `1`."""
    stimulus = re.findall(r"^(?:Stimulus/)?S +([0-9]+)$|^Stimulus/S([0-9]+)$", name)
    return {_key(alias) for alias in (name, *name.split("/"), *map("".join, stimulus))}


def is_among(wanted: str, found: Iterable[str]) -> bool:
    """Whether an event named in `dataset.events` is one of those found."""
    return any(_key(wanted) in _aliases(name) for name in found)


def classify(found: Iterable[str], events: Mapping[str, Sequence[str]]) -> dict[str, str]:
    """The class of each event found that has one."""
    classes = {}
    for name in natural_order(found):
        owners = [key for key in events if any(is_among(each, [name]) for each in events[key])]
        if len(owners) > 1:
            raise MibenchError(
                f"The event {name} belongs to both {owners[0]} and {owners[1]}. Give each event "
                "to one class in dataset.events, by its whole name."
            )
        if owners:
            classes[name] = owners[0]
    return classes


def listing(counts: Counter[str]) -> str:
    """Events with their counts, as in `T0 (15), T1 (8)`."""
    names = natural_order(counts)
    shown = ", ".join(f"{name or 'no label'} ({counts[name]})" for name in names[:30])
    return (shown or "none") + f" and {len(names) - 30} more" * (len(names) > 30)


def example(counts: Counter[str]) -> str:
    """A `dataset.events` setting, ready for the shell, made of events that were found."""
    names = [*natural_order(filter(None, counts))[-2:], "EVENT", "EVENT"]
    first, second = (name if re.fullmatch(r"[\w/-]+", name) else f'"{name}"' for name in names[:2])
    return f"'dataset.events={{first:{first},second:{second}}}'"
