"""Labels and events: reading them from arrays and GDF codes, and mapping them to classes."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from mibench.data.files._channels.names import shortened
from mibench.data.files.content import Content, Reading, choices, quoted, setting
from mibench.data.source import natural_order
from mibench.errors import MibenchError

# A value held for less than this is a marker; one held for longer labels a block.
MARKER_SECONDS = 0.25
STRAY_SECONDS = 0.1
ROW_A_TRIAL = (
    "If a row is a trial, name the channels with dataset.ch_names, and set "
    "'dataset.axes=[trials,channels,time]' if it holds one channel after the other, or "
    "'dataset.axes=[trials,time,channels]' if it holds all channels at one time after the other."
)

TRIAL_START, HIDDEN_CUE, REJECTED = "768", "783", "1023"
CUES = ("769", "770", "771", "772")  # left hand, right hand, feet and tongue
_CODES = {str(number): code for number, code in enumerate(CUES, start=1)}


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


def decode_labels(values: Any, name: str = "", first_class: int = 0) -> np.ndarray:
    """Names from a vector of labels, or from a one-hot matrix, in the variable `name`."""
    array = np.squeeze(values)
    if array.ndim < 2:
        return as_names(array)
    if array.ndim == 2 and array.dtype.kind in "biuf" and np.isin(array, (-1, 0, 1)).all():
        for axis in (1, 0):
            if ((array == 1).sum(axis=axis) == 1).all():
                return as_names(array.argmax(axis=axis) + first_class)
    remedy = "Name the variable that holds them with dataset.labels"
    if name and array.ndim == 2 and array.shape[1] <= 30:
        found = {at + 1: Counter(as_names(column).tolist()) for at, column in enumerate(array.T)}
        options = [
            f"{setting('labels', f'{name}:{number}')} for {listing(counts)}"
            for number, counts in found.items()
            if 1 < len(counts) <= max(min(len(array) / 2, 20), 2)
        ]
        remedy = f"Choose a column: set {', or '.join(options)}" if options else remedy
    raise MibenchError(
        f"Its labels have the shape {array.shape}, and are neither a vector nor one-hot. {remedy}."
    )


def name_codes(labels: np.ndarray, classes: np.ndarray, first_code: int) -> dict[str, str]:
    """A file's names for its classes, by their codes: -1 and 1, or counted from `first_code`."""
    names = [as_name(name) for name in classes.ravel()]
    codes = ["-1", "1"] if "-1" in labels else [str(first_code + at) for at in range(len(names))]
    return dict(zip(codes, names, strict=True)) if len(codes) == len(names) else {}


def label_by_variable(content: Content, names: Sequence[str], counts: Sequence[int]) -> None:
    """Label epochs that were joined from a variable for each class."""
    content.labels, content.ordered = np.repeat(names, counts).tolist(), False
    content.notes.append(f"Each of the variables {', '.join(names)} is assumed to hold one class.")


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
    others = lengths[is_event & (values != "-1")]
    if others.size and np.median(others) < MARKER_SECONDS * sfreq and np.mean(names == "-1") > 0.5:
        is_event &= values != "-1"  # the value of an idle trigger channel, and no class
    if len(starts) > max(len(names) / 5, 8) and np.mean(names != "") > 0.9 and is_event.any():
        raise MibenchError(
            f"Its label changes {len(starts) - 1} times in {len(names)} rows, so these are not "
            f"samples. {ROW_A_TRIAL} Otherwise name the right labels with dataset.labels."
        )
    if is_event.any() and np.median(lengths[is_event]) >= MARKER_SECONDS * sfreq:
        # A few empty or mistyped cells must neither be a trial nor make two trials of a block.
        is_stray = lengths < STRAY_SECONDS * sfreq
        is_event = (values != "") & ~is_stray
        for gap in np.flatnonzero(is_stray[1:-1])[::-1] + 1:
            is_one_trial = trials is None or trials[starts[gap - 1]] == trials[starts[gap + 1]]
            if is_one_trial and values[gap - 1] == values[gap + 1]:
                lengths[gap - 1] += lengths[gap] + lengths[gap + 1]
                is_event[gap + 1] = False
        if strays := Counter(filter(None, values[is_stray].tolist())):
            content.faults.append(
                f"Labels that last too briefly to form a block are ignored: {listing(strays)}."
            )
        content.lengths = lengths[is_event]
    content.onsets, content.labels = starts[is_event], values[is_event].tolist()


def _key(name: str) -> str:
    return "".join(as_name(name).casefold().split())


def _aliases(name: str) -> set[str]:
    """`Stimulus/S  1` answers to that, `Stimulus`, `S1` and `1`, and Mentalab's `sw_1` to `1`."""
    code = re.findall(r"^(?:Stimulus/)?S +([0-9]+)$|^(?:Stimulus/S|sw_)([0-9]+)$", name)
    return {_key(alias) for alias in (name, *name.split("/"), *map("".join, code))}


def is_among(wanted: str, found: Iterable[str]) -> bool:
    """Whether an event named in `dataset.events` is one of those found."""
    return any(_key(wanted) in _aliases(name) for name in found)


def holds_wanted(found: Iterable[str], reading: Reading) -> bool:
    """Whether any of the events found belongs to a class; without classes, whether there is any."""
    names = set(found) - {""}
    if not reading.events:
        return bool(names - {"0"})
    return any(is_among(event, names) for event in reading.wanted_events)


def choose_labels(candidates: Mapping[str, Iterable[str]], reading: Reading) -> str | None:
    """Which of several columns, channels or streams holds the classes. None if there are none."""
    found = {name: set(values) - {""} for name, values in candidates.items()}
    active = [name for name in found if found[name] - {"0"}]
    names = [name for name in active if holds_wanted(found[name], reading)] or active
    if len(names) > 1:
        options = choices("labels", names)
        raise MibenchError(f"Its labels could be in {' or '.join(names)}. Set {options}.")
    return next(iter(names or found), None)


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
    return f"{shown} and {len(names) - 30} more" if len(names) > 30 else shown or "none"


def encoding_advice(names: Iterable[str]) -> str:
    """A sentence for a message that lists these events, if a wrong code page could garble them."""
    if all(name.isascii() for name in names):
        return ""
    return " If their names are garbled, name the file's code page with dataset.encoding."


def example(counts: Counter[str]) -> str:
    """A `dataset.events` setting, ready for the shell, made of events that were found."""
    names = natural_order(filter(None, counts))
    if {"769", "770"} <= set(names):  # the cues of GDF and OpenViBE
        return "'dataset.events={left:769,right:770}'"
    first, second = map(quoted, [*names[-2:], "EVENT", "EVENT"][:2])
    return f"'dataset.events={{first:{first},second:{second}}}'"


def read_cue_codes(content: Content, classes: np.ndarray) -> None:
    """Give the cues of unknown class their codes, from the classes 1 to 4 of all or those cues."""
    labels = np.array(content.labels, dtype=object)
    hidden = np.flatnonzero(labels == HIDDEN_CUE)
    cues = np.flatnonzero(np.isin(labels, (HIDDEN_CUE, *CUES)))
    if len(classes) not in (len(hidden), len(cues)):
        raise MibenchError(
            f"It has {len(cues)} cues, and there are {len(classes)} labels for them. Name the "
            "right file of labels with dataset.event_file."
        )
    names = [str(name) for name in classes]
    _check_numbering(set(names))
    codes = _CODES | {code: code for code in CUES}
    if len(names) == len(cues):
        _check_visible(labels[cues].tolist(), names, codes)
    for at, name in zip(cues if len(names) == len(cues) else hidden, names, strict=True):
        if name and labels[at] == HIDDEN_CUE:
            labels[at] = codes.get(name, name)
    content.labels = labels.tolist()


def _check_numbering(names: set[str]) -> None:
    """Refuse classes that are numbered otherwise than 1 to 4, of which some would be mistaken."""
    others = names - {"", HIDDEN_CUE, *CUES, *_CODES}
    if "0" in others or (others and names & set(_CODES)):
        advice = " (add 1 if they count from 0)" if "0" in others else ""
        raise MibenchError(
            f"The true labels are {shortened(natural_order(names - {''}))}, but the cues 769 to "
            "772 (left hand, right hand, feet, tongue) are the classes 1 to 4. Save the labels as "
            f"those numbers{advice}, or as the cues' codes."
        )


def _check_visible(cues: list[str], names: list[str], codes: dict[str, str]) -> None:
    """Refuse labels that contradict the cues of known class. A word must keep to one code."""
    meanings = dict(codes)
    for number, (cue, name) in enumerate(zip(cues, names, strict=True), start=1):
        if cue == HIDDEN_CUE or name in ("", HIDDEN_CUE):
            continue
        if meanings.setdefault(name, cue) != cue:
            raise MibenchError(
                f"The recording's cue {number} is {cue}, but its true label is {name}, which "
                f"stands for {meanings[name]}. Correct the labels, or name this recording's file "
                "of labels with dataset.event_file."
            )


def mark_rejected(content: Content) -> None:
    """Mark the events of each trial that holds the code for a rejected one."""
    if content.is_epochs or not {REJECTED, TRIAL_START} <= set(content.labels):
        return
    labels = np.array(content.labels)
    trials = np.searchsorted(content.onsets[labels == TRIAL_START], content.onsets, side="right")
    content.rejected = np.isin(trials, trials[labels == REJECTED])
