"""Signals and labels among the variables of an .npz, .npy or .mat file."""

import re
from pathlib import Path

import numpy as np

from mibench.data.files.axes import arrange
from mibench.data.files.content import Content, Reading
from mibench.data.files.events import as_name, decode_labels, is_among, set_sample_labels
from mibench.data.files.layout import suffix_of
from mibench.data.files.units import microvolts_in
from mibench.data.files.variables import Variables, load_variables
from mibench.errors import MibenchError

# The usual names of variables, in lower case and without underscores.
USUAL_NAMES = {
    "signals": r"x|data|eeg|signals?|epochs|trials",
    "labels": r"y|(class|true)?labels?|class(es)?|targets?|truey|markers?",
    "sfreq": r"sfreq|fs|srate|fsample|sampl(e|ing)(rate|freq|frequency)",
    "ch_names": r"(ch|chan|channel)(names?|labels?)|channels|chans?|clab|electrodes",
    "tmin": r"tmin",
    "unit": r"units?",
}


def read_arrays(path: Path, reading: Reading) -> Content:
    """Read epochs, one variable of epochs a class, or a continuous recording."""
    variables = load_variables(path, reading)
    labels = _labels(variables, reading)
    names = _signal_names(variables, reading, is_labelled=labels is not None)
    own = _value(variables, "ch_names", needed=reading.ch_names is None)
    ch_names = None
    if own is not None and own.dtype.kind in "SU":
        ch_names = [as_name(name) for name in own.ravel()]
    n_chans = len(ch_names or reading.ch_names or ()) or None

    arrays = [np.asarray(variables[name]) for name in names]
    if n_chans == 1 and 1 not in arrays[0].shape and arrays[0].ndim == 2:
        arrays = [array[:, None] for array in arrays]  # MATLAB's reader drops axes of length 1
    n_labels = None if labels is None else len(labels)
    usual = suffix_of(path) != ".mat"
    signals, counts, notes = arrange(arrays, reading.axes, n_chans, n_labels, usual)

    unit = _value(variables, "unit", needed=False)
    content = Content(
        signals=signals,
        sfreq=_number(variables, "sfreq"),
        ch_names=ch_names,
        microvolts=None if unit is None or unit.size != 1 else microvolts_in(str(unit.item())),
        tmin=_number(variables, "tmin"),
        notes=notes,
    )
    if labels is not None and content.is_epochs:
        content.labels = labels.tolist()
    elif labels is not None:
        set_sample_labels(content, labels, content.rate(reading))
    elif len(names) > 1:
        content.labels = np.repeat(names, counts).tolist()
        content.notes.append(f"Each of the variables {', '.join(names)} is taken for one class.")
    return content


def _usual(variables: Variables, role: str) -> list[str]:
    return [
        name
        for name in variables
        if re.fullmatch(USUAL_NAMES[role], name.rpartition(".")[2].lower().replace("_", ""))
    ]


def _overview(variables: Variables) -> str:
    return ", ".join(
        f"{name} {'(pickled)' if value is None else value.shape}"
        for name, value in variables.items()
    )


def _named(variables: Variables, wanted: str, key: str) -> str:
    matches = [name for name in variables if name.casefold() == wanted.casefold()]
    if wanted not in variables and len(matches) != 1:
        raise MibenchError(
            f"It has no variable {wanted}. Set {key} to one of {_overview(variables)}."
        )
    return wanted if wanted in variables else matches[0]


def _array(variables: Variables, name: str) -> np.ndarray:
    if (array := variables[name]) is None:
        raise MibenchError(
            f"Its variable {name} holds pickled objects, which could run code and are not read. "
            f"Save it as a plain array, as in np.array(list({name}))."
        )
    return array


def _value(variables: Variables, role: str, needed: bool = True) -> np.ndarray | None:
    names = [name for name in _usual(variables, role) if needed or variables[name] is not None]
    arrays = [_array(variables, name) for name in names]
    # `channels` may be a count beside the names.
    return max(arrays, key=lambda array: array.dtype.kind in "SU", default=None)


def _number(variables: Variables, role: str) -> float | None:
    values = {float(v) for name in _usual(variables, role) for v in _array(variables, name).flat}
    if len(values) > 1 or not all(np.isfinite(v) and (v > 0 or role == "tmin") for v in values):
        raise MibenchError(
            f"Its {role} is {', '.join(f'{value:g}' for value in sorted(values)[:3])}. Save one "
            f"valid number, or none and set dataset.{role}."
        )
    return values.pop() if values else None


def _labels(variables: Variables, reading: Reading) -> np.ndarray | None:
    names = _usual(variables, "labels")
    if reading.labels:
        names = [_named(variables, reading.labels, "dataset.labels")]
    elif "y" in names:
        names = ["y"]
    if len(names) > 1:
        raise MibenchError(f"Its labels could be {' or '.join(names)}. Set dataset.labels to one.")
    return decode_labels(_array(variables, names[0])) if names else None


def _signal_names(variables: Variables, reading: Reading, is_labelled: bool) -> list[str]:
    """The variable that holds the signals, or the variables that each hold a class."""
    for name in _usual(variables, "signals"):
        _array(variables, name)
    ranks = {
        name: array.ndim
        for name, array in variables.items()
        if array is not None and array.dtype.kind in "iuf" and array.ndim in (2, 3)
    }
    if reading.signals:
        names = [_named(variables, name, "dataset.signals") for name in reading.signals]
    else:
        names = [name for name, rank in ranks.items() if rank == max(ranks.values())]
        usual = [name for name in _usual(variables, "signals") if name in names]
        wanted = [event for events in (reading.events or {}).values() for event in events]
        is_named = any(is_among(event, names) for event in wanted)
        # Parts of a study, such as X_train and X_test, must not pass for classes.
        has_parts = any(re.search(r"(?i)train|test|label|\by(\b|_)", name) for name in variables)
        if len(names) > 1 and (is_labelled or not is_named) and (usual or has_parts):
            names = usual if len(usual) == 1 else []
    is_by_class = not is_labelled and all(ranks.get(name) == 3 for name in names)
    if not names or names[0] not in ranks or (len(names) > 1 and not is_by_class):
        raise MibenchError(
            f"Cannot tell which variable holds its signals, among {_overview(variables)}. Name an "
            "array of two or three axes with dataset.signals, and its labels with dataset.labels."
        )
    return names
