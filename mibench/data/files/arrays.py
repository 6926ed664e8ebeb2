"""Signals and labels among the variables of an .npz, .npy or .mat file."""

import re
from pathlib import Path

import numpy as np

from mibench.data.files.axes import arrange, order_of, unflatten
from mibench.data.files.channel_units import use_units
from mibench.data.files.character import may_be_positions
from mibench.data.files.content import Content, Reading, choices
from mibench.data.files.devices import UNKNOWN, recognise_unnamed
from mibench.data.files.events import (
    as_name,
    decode_labels,
    label_by_variable,
    name_codes,
    set_sample_labels,
)
from mibench.data.files.formats import suffix_of
from mibench.data.files.gaps import SLOWEST_RATE, even_step
from mibench.data.files.names import GROUPS, position
from mibench.data.files.onsets import Positions, set_events
from mibench.data.files.parts import add_groups, join, suggest_groups
from mibench.data.files.struct_reader import read_structs
from mibench.data.files.time_zero import use_start
from mibench.data.files.units import microvolts_in
from mibench.data.files.usual_names import (
    USUAL_NAMES,
    label_name,
    names_channels,
    signal_names,
    split_parts,
    usual_for,
    usual_number,
    usual_value,
    vector_names,
)
from mibench.data.files.variables import (
    Variables,
    load_variables,
    named,
    sizes_of,
    vector_of,
)
from mibench.errors import MibenchError

# USUAL_NAMES is imported only to stay where earlier releases had it.
__all__ = ["USUAL_NAMES", "may_hold_subjects", "read_arrays"]


def read_arrays(path: Path, reading: Reading) -> Content:
    """Read a toolbox's struct, or else epochs, a variable a class, or a continuous recording."""
    variables = load_variables(path, reading)
    content = read_structs(variables, reading)
    if content is None:
        is_matlab = suffix_of(path) == ".mat"
        parts = split_parts(variables, reading)
        contents: list[Content] = []
        for own, settings in parts.values():
            if contents:  # a part without labels could not tell its axes
                settings = settings.model_copy(update={"axes": list(contents[0].axes)})
            contents.append(_read_plain(own, settings, is_matlab))
        content = contents[0]
        if len(contents) > 1:
            content = join(contents, "part", ["test" if p == "test" else "train" for p in parts])
    if content.is_epochs and not content.groups:
        _add_groups(content, variables, reading)
    return content


def may_hold_subjects(path: Path) -> bool:
    """Whether a file has a vector that is named as one of subjects. Quick."""
    return any(size > 1 for size in sizes_of(path, GROUPS["subject"]))


def _read_plain(variables: Variables, reading: Reading, is_matlab: bool) -> Content:
    ch_names = _channel_names(variables, reading)
    channels = [*(ch_names or ()), *(reading.ch_names or ())]
    chosen = [name for name in reading.signals or () if _is_channel(name, channels, variables)]
    in_channel = bool(reading.labels and _is_channel(reading.labels, channels, variables))
    label = None if in_channel else label_name(variables, reading)
    labels = None if label is None else decode_labels(vector_of(variables, label), label)
    asked = [name for name in reading.signals or () if name not in chosen]
    names = signal_names(variables, asked, reading, is_labelled=labels is not None)
    arrays = [np.asarray(variables[name]) for name in names]

    n_chans = len(ch_names or reading.ch_names or ()) or None
    if n_chans == 1 and 1 not in arrays[0].shape and arrays[0].ndim == 2:
        arrays = [array[:, None] for array in arrays]  # MATLAB's reader drops axes of length 1
    faults: list[str] = []
    if arrays[0].ndim == 2 and len(reading.axes or ()) == 3:
        epochs, faults = unflatten(arrays[0], reading.axes or (), n_chans)
        arrays = [epochs]
    where = None
    if arrays[0].ndim == 2 and labels is not None and len(labels) != max(arrays[0].shape):
        where = _positions(variables, reading, label or "", len(labels), is_matlab)
    elif reading.onsets and not reading.event_file:
        raise MibenchError(
            "dataset.onsets needs a continuous recording and a label for each position. Name "
            "those with dataset.labels, or leave dataset.onsets out."
        )
    if arrays[0].ndim == 2 and not ch_names and n_chans not in arrays[0].shape:
        n_chans = None  # dataset.ch_names may leave out the rows that are no EEG
    n_labels = None if labels is None or where else len(labels)
    axes, notes = order_of(arrays, reading.axes, n_chans, n_labels, not is_matlab)
    signals, counts, _ = arrange(arrays, axes, n_chans, n_labels, not is_matlab)

    unit = usual_value(variables, "unit", needed=False)
    content = Content(
        signals=signals,
        sfreq=usual_number(variables, "sfreq"),
        ch_names=ch_names,
        microvolts=None if unit is None or unit.size != 1 else microvolts_in(str(unit.item())),
        tmin=usual_number(variables, "tmin"),
        notes=notes,
        faults=faults,
        layout=f"arrays, with the signals in {', '.join(names)}",
        axes=axes,
        chosen=chosen,
        label_source=f"the variable {label}" if label else "",
    )
    if unit is not None and 1 < unit.size == signals.shape[-2]:
        use_units(content, [microvolts_in(as_name(each)) for each in unit.ravel()], reading)
    _use_times(content, variables, reading)
    if labels is not None and content.is_epochs:
        content.labels = labels.tolist()
    elif labels is not None and where:
        set_events(content, labels, where, reading)
    elif labels is not None:
        set_sample_labels(content, labels, content.rate(reading))
    elif len(names) > 1:
        label_by_variable(content, names, counts)
    elif not content.is_epochs and not ch_names and len(reading.ch_names or ()) != len(signals):
        _take_board(content, reading)
    if labels is None:
        content.label_hints = _label_hints(variables, content)
    else:
        content.aliases = _class_names(variables, label or "", labels)
    return content


def _channel_names(variables: Variables, reading: Reading) -> list[str] | None:
    """The file's own names for its channels, which MATLAB's toolboxes keep in `label`."""
    own = usual_value(variables, "ch_names", needed=reading.ch_names is None)
    if own is None:
        in_labels = (variables[name] for name in usual_for(variables, "labels"))
        own = next(filter(names_channels, in_labels), None)
    if own is None or own.dtype.kind not in "SU":
        return None
    return [as_name(name) for name in own.ravel()]


def _class_names(variables: Variables, label: str, labels: np.ndarray) -> dict[str, str]:
    """The file's names for the codes in its variable `label`."""
    classes = usual_value(variables, "class_names", needed=False)
    if classes is None:
        return {}
    if np.squeeze(vector_of(variables, label)).ndim == 2:  # one-hot
        return name_codes(labels, classes, first_code=0)
    # Whether a vector counts from 0 or 1 shows only if every class occurs.
    if len(set(labels.tolist())) != classes.size:
        return {}
    return name_codes(labels, classes, first_code=0 if "0" in labels else 1)


def _is_channel(name: str, channels: list[str], variables: Variables) -> bool:
    """Whether a setting names a channel, and not a variable."""
    if name.partition(":")[0].casefold() in map(str.casefold, variables):
        return False
    return name.casefold() in map(str.casefold, channels) or bool(re.fullmatch(r"(ch)?\d+", name))


def _positions(
    variables: Variables, reading: Reading, label: str, n_labels: int, is_matlab: bool
) -> Positions | None:
    """Where the labels of a continuous recording lie, if a variable says so."""
    if reading.onsets:
        name = named(variables, reading.onsets, "dataset.onsets")
        return Positions(vector_of(variables, name), name, from_one=is_matlab)
    vectors = {name: vector_of(variables, name) for name in vector_names(variables, n_labels)}
    numbers = [name for name in vectors if name != label and vectors[name].dtype.kind in "iuf"]
    rising = [name for name in numbers if may_be_positions(vectors[name].ravel())]
    usual = [name for name in rising if name in usual_for(variables, "onsets")]
    if len(usual) == 1:
        return Positions(vectors[usual[0]], usual[0], from_one=is_matlab)
    if rising:
        raise MibenchError(
            f"It is continuous, and has {n_labels} labels. If their positions are in "
            f"{' or '.join(rising)}, set {choices('onsets', rising)}."
        )
    return None


def _label_hints(variables: Variables, content: Content) -> list[str]:
    names = vector_names(variables, len(content.signals) if content.is_epochs else None)
    vectors = {name: vector_of(variables, name) for name in names}
    return [n for n, v in vectors.items() if 1 < len(np.unique(v)) <= min(v.size / 2, 20)]


def _time_vectors(variables: Variables, n_times: int) -> list[tuple[str, np.ndarray, float]]:
    """The name, values and step of each vector of times, the one that best tells the start first.

    Those that begin below zero come first, counts of samples late, and `times` before `t`.
    """
    found = []
    for name in set(usual_for(variables, "times")) & set(vector_names(variables, n_times)):
        values = np.ravel(vector_of(variables, name))
        if values.dtype.kind in "iuf" and (np.diff(times := values.astype(float)) > 0).all():
            step = even_step(times) or float(times[-1] - times[0]) / (n_times - 1)
            rank = (times[0] >= 0, step == 1, -len(name.rpartition(".")[2]))
            found.append((rank, name, times, step))
    return [each[1:] for each in sorted(found, key=lambda each: each[:2])]


def _use_times(content: Content, variables: Variables, reading: Reading) -> None:
    """Take time zero, and the rate if it is not known, from a vector of the samples' times."""
    vectors = _time_vectors(variables, content.signals.shape[-1])
    if not vectors:
        return
    for name, times, step in vectors:
        per_second = 1000 if step > 1 / SLOWEST_RATE else 1
        if not (content.sfreq or reading.sfreq) and step != 1 and per_second / step >= SLOWEST_RATE:
            content.sfreq = round(per_second / step, 3)
            content.notes.append(f"The rate, {content.sfreq:g} Hz, comes from {name}.")
        if not content.is_epochs and step != 1 and content.clock is None:
            content.clock = times / per_second
    name, times, step = vectors[0]
    if others := [other for other, values, _ in vectors if not np.array_equal(values, times)]:
        content.notes.append(
            f"The times in {name} differ from those in {' and '.join(others)}, and {name} is "
            "taken for the start. To choose another, save only that."
        )
    firsts = np.full(len(content.signals) if content.is_epochs else 1, times[0] / step)
    use_start(content, firsts, name, reading, is_count=step == 1, are_epochs=content.is_epochs)


def _take_board(content: Content, reading: Reading) -> None:
    """Keep the EEG and read the markers, if the rows are those of a known board."""
    rows = content.signals
    device, roles = recognise_unnamed(len(rows), lambda at: rows[at].astype(float))
    if device is UNKNOWN or roles is None or content.chosen:
        return
    eeg = [at for at, role in enumerate(roles) if device.has("eeg", role)]
    content.signals, content.known_eeg = rows[eeg], range(len(eeg))
    content.layout, content.zero_is_off = device.name, device.zero_is_off
    content.left_out = [f"row {at + 1}" for at in range(len(rows)) if at not in eeg]
    if roles[-2] == "timestamp":
        content.clock = rows[-2].astype(float)
    if not (content.sfreq or reading.sfreq):
        rate = device.rates[0] if content.clock is None else rows.shape[1] / np.ptp(content.clock)
        content.sfreq = device.rate_near(rate, 0.02)
    names = [str(at + 1) for at in range(len(rows))]
    label = reading.labels or (names[-1] if roles[-1] != "other" else None)
    if label:
        markers = rows[position(names, label.removeprefix("ch"), "dataset.labels", "row")]
        set_sample_labels(content, decode_labels(markers), content.rate(reading))
        content.label_source = f"row {label}"


def _add_groups(content: Content, variables: Variables, reading: Reading) -> None:
    n_trials = len(content.signals)
    names = [
        name
        for name in vector_names(variables, n_trials)
        if ":" not in name or name in (reading.subject_column, reading.session_column)
    ]
    add_groups(content, names, lambda at: vector_of(variables, names[at]), reading)
    suggest_groups(content, {name: vector_of(variables, name) for name in names}, reading)
