"""Events, or the classes of known cues, from a file beside the recording."""

import re
from collections import Counter
from dataclasses import replace
from pathlib import Path

import numpy as np

from mibench.data.files._channels.names import LABEL, position, shortened
from mibench.data.files._channels.signal_checks import may_be_positions
from mibench.data.files._events.labels import (
    CUES,
    HIDDEN_CUE,
    as_names,
    changes,
    decode_labels,
    holds_wanted,
    read_cue_codes,
)
from mibench.data.files._events.parts import divide, join
from mibench.data.files._events.timing import Positions, note_crop, set_events
from mibench.data.files._finding.sidecars import (
    ARRAY_SUFFIXES,
    MNE_ANNOTATIONS,
    MNE_EVENTS,
    suffix_of,
)
from mibench.data.files._readers.arrays import class_names, usual_for
from mibench.data.files._readers.encoding import decode
from mibench.data.files._readers.packed import read_parquet, unpacked
from mibench.data.files._readers.text import (
    COMMENT,
    NUMBER,
    SEPARATORS,
    lines_of,
    seconds_of,
    split_cells,
)
from mibench.data.files._readers.variables import (
    Variables,
    cell_of,
    cells_of,
    in_cell,
    load_variables,
)
from mibench.data.files.content import Content, NoSuchName, Reading, check_promise, choices
from mibench.errors import MibenchError

Columns = dict[str, np.ndarray]
# Each list is in order of preference.
_ONSET_NAMES = (
    r"onsets?",
    r"latenc(y|ies)",
    r"pos|positions?|samples?",
    r"time ?stamps?|t|times?|sec(ond)?s?|start",
    r".*(onset|latency|time|sample|start).*",
)
_LABEL_NAMES = (
    r"trial_type",
    r"(class|true)_?labels?|true_?y|labels?|class(es)?|y",
    r"marker_value|value|codes?|identifier|typ",
    LABEL.pattern.removeprefix("(?i)"),
    r"type|description|name",
)


def read_event_file(content: Content, path: Path, reading: Reading) -> Content:
    """`content` with the file's events, or only with its classes if the file has no positions."""
    if MNE_EVENTS.fullmatch(path.name) or MNE_ANNOTATIONS.fullmatch(path.name):
        _use_mne_events(content, path, reading)
    elif suffix_of(path) in ARRAY_SUFFIXES:
        return _with_variables(content, load_variables(path, reading), path, reading)
    elif suffix_of(path) == ".parquet":
        table = read_parquet(path, reading)
        columns = {name: table.words(at) for at, name in enumerate(table.names)}
        _use_columns(content, columns, path, reading)
    else:
        _use_columns(content, _text_columns(path, reading, content), path, reading)
    return content


def _use_mne_events(content: Content, path: Path, reading: Reading) -> None:
    import mne

    if reading.labels or reading.onsets:
        raise MibenchError("It has no columns. Leave dataset.labels and dataset.onsets out.")
    with mne.use_log_level("error"):
        if MNE_EVENTS.fullmatch(path.name):
            samples, _, labels = mne.read_events(path).T
            cropped = 0 if reading.onset_unit == "uncropped" else content.first_sample
            where = Positions(samples - cropped, path.name, "samples0")
        else:
            _check_whole(path)
            sfreq = content.rate(reading)
            found = mne.read_annotations(path, sfreq, encoding=reading.encoding or "utf8")
            labels, where = found.description.tolist(), Positions(found.onset, path.name, "s")
            if found.orig_time is not None:  # they count from the start of the measurement
                where = replace(where, values=found.onset - content.first_sample / sfreq)
            else:
                note_crop(content, reading)
    _set(content, as_names(labels), where, reading)
    content.label_source = "the file of events"


def _check_whole(path: Path) -> None:
    """Refuse an EDF or BDF file that is cut short, of which MNE would read the first events."""
    if width := {".edf": 2, ".bdf": 3}.get(suffix_of(path) or ""):
        data = path.read_bytes()
        n_signals = int(data[252:256])
        counts = data[256 + 216 * n_signals : 256 + 224 * n_signals]
        n_samples = sum(int(counts[at : at + 8]) for at in range(0, 8 * n_signals, 8))
        promised = int(data[184:192]) + int(data[236:244]) * n_samples * width
        check_promise(promised, len(data), "bytes")


def _with_variables(
    content: Content, variables: Variables, path: Path, reading: Reading
) -> Content:
    """Where the events lie in a MATLAB cell, each run gets those of the cell with its number."""

    def use(run: Content, variables: Variables, reading: Reading) -> Content:
        label = _use_columns(run, _array_columns(variables), path, reading)
        if label in variables:
            run.aliases = class_names(variables, label, np.array(run.labels)) or run.aliases
        return run

    struct, named = cell_of(reading.labels or next(iter(usual_for(variables, "labels")), ""))
    struct = struct or next(filter(None, (cell_of(name)[0] for name in variables)), "")
    cells = cells_of(variables, struct)
    if len(cells) < 2 or not all(cell_of(name)[1] for name in usual_for(variables, "labels")):
        return use(content, variables, reading)
    if "run" not in content.groups and reading.labels and named:
        return use(content, *in_cell(variables, reading, struct, named))
    runs = {place.get("run"): run for place, run in divide(content, None, content.rate(reading))}
    if not set(runs) <= set(cells):
        raise MibenchError(
            f"It has the events of {len(cells)} runs, which do not match the recording's. Name "
            f"one cell's labels with dataset.labels, from {shortened(list(variables), 12)}."
        )
    parts = [use(runs[n], *in_cell(variables, reading, struct, n)) for n in cells if n in runs]
    return join(parts, "run", [n for n in cells if n in runs])


def _use_columns(content: Content, columns: Columns, path: Path, reading: Reading) -> str:
    """Set the events from a table's columns. Returns the name of the column of labels."""
    if not columns:
        content.faults.append(f"{path.name} lists no event.")
        return ""
    onsets = _onset_column(columns, reading)
    label = _label_column({n: v for n, v in columns.items() if n != onsets}, reading)
    where = None
    if onsets is not None and not content.is_epochs:
        where = _positions(columns[onsets], onsets, from_one=suffix_of(path) == ".mat")
        if content.first_sample and _are_mne_events(columns) and not reading.onset_unit:
            where = replace(where, unit="uncropped")
            content.notes.append(
                "The events are assumed to be MNE events, whose positions count from the start of "
                "the uncropped recording."
            )
    _set(content, as_names(columns[label]), where, reading)
    content.label_source = f"{label} in the file of events"
    return label


def _are_mne_events(columns: Columns) -> bool:
    """Whether these are three unnamed columns of whole numbers, the second mostly of zeros."""
    if [name.rpartition(":")[2] for name in columns] != ["1", "2", "3"]:
        return False
    values = np.array([_numbers(cells) for cells in columns.values()])
    return bool((values % 1 == 0).all() and not np.median(values[1]))


def _set(content: Content, labels: np.ndarray, where: Positions | None, reading: Reading) -> None:
    if where is None or content.is_epochs:
        _set_classes(content, labels)
        return
    if content.clock is None and len(changes(content.groups.get("run", np.zeros(1)))) > 1:
        raise MibenchError(
            "It has one list of events, and the recording has several runs. Name one run with "
            "dataset.signals, or let dataset.reader give each run its events."
        )
    content.rejected, content.cue_delay, content.aliases = None, 0.0, {}
    set_events(content, labels, where, reading)


def _array_columns(variables: Variables) -> Columns:
    columns, names_of_classes = {}, usual_for(variables, "class_names")
    for name, array in variables.items():
        if name in names_of_classes and usual_for(variables, "labels"):
            continue
        if array is None or array.dtype.hasobject or array.size < 2:
            continue
        array = np.squeeze(array)
        if array.ndim == 1:
            columns[name] = array
        elif array.ndim == 2 and array.dtype.kind in "biuf" and np.isin(array, (0, 1)).all():
            columns[name] = decode_labels(array, name)
        elif array.ndim == 2 and array.shape[1] <= 8:
            columns |= {f"{name}:{at + 1}": column for at, column in enumerate(array.T)}
    return columns


def _text_columns(path: Path, reading: Reading, content: Content) -> Columns:
    data = unpacked(path, reading, bytes_each=50)  # every cell is a Python string
    text, notes = decode(data, reading.encoding, reading.wanted_events)
    content.notes += notes
    lines = {n: line for n, line in lines_of(text).items() if not COMMENT.match(line)}
    last = list(lines.values())[-20:]
    separator = next(
        (each for each in SEPARATORS if sum(each in line.strip() for line in last) > len(last) / 2),
        ",",
    )
    rows = {number: split_cells(line, separator) for number, line in lines.items()}
    if not rows:
        return {}
    width = Counter(map(len, rows.values())).most_common(1)[0][0]
    numbers = [number for number, row in rows.items() if len(row) == width]
    for number, row in rows.items():
        if numbers[0] < number < numbers[-1] and len(row) != width:
            raise MibenchError(
                f"Line {number} does not have {width} cells, as the other lines do. Correct it."
            )
    cells = np.array([rows[number] for number in numbers])
    is_number = np.vectorize(lambda cell: bool(NUMBER.fullmatch(cell)))(cells)
    known = "|".join((*_ONSET_NAMES[:-1], *_LABEL_NAMES))
    headings = [
        at
        for at, row in enumerate(cells[:10])
        if not is_number[at].any()
        and (is_number.any() or (at == 0 and any(re.fullmatch(known, c, re.I) for c in row)))
    ]
    if not headings:
        return {str(at + 1): column for at, column in enumerate(cells.T)}
    heading = max(headings[:1] if width == 1 else headings, key=lambda at: np.sum(cells[at] != ""))
    if len(cells) == heading + 1:
        return {}
    return dict(zip(cells[heading].tolist(), cells[heading + 1 :].T, strict=True))


def _by_preference(columns: Columns, patterns: tuple[str, ...]) -> list[str]:
    names = [
        name
        for pattern in patterns
        for name in columns
        if re.fullmatch(rf"(.*\.)?({pattern})( ?[(\[].*)?", name, re.IGNORECASE)
    ]
    return list(dict.fromkeys(names))


def _numbers(cells: np.ndarray) -> np.ndarray:
    """A column as floats; NaN where a cell is no number."""
    if cells.dtype.kind not in "SU":
        return cells.astype(float)
    plain = [cell.replace(",", ".") for cell in cells.astype(str).tolist()]
    is_number = [NUMBER.fullmatch(cell) and cell.count(".") < 2 for cell in plain]
    return np.array([float(c) if ok else np.nan for c, ok in zip(plain, is_number, strict=True)])


def _positions(cells: np.ndarray, name: str, from_one: bool) -> Positions:
    values = _numbers(cells)
    if cells.dtype.kind == "U" and np.isnan(values).all():
        return Positions(seconds_of(cells), name, "clock")
    for cell, value in zip(as_names(cells), values, strict=True):
        if cell and np.isnan(value):
            raise MibenchError(f"The position {str(cell)!r} in {name} is not a number. Correct it.")
    return Positions(values, name, None, from_one)


def _onset_column(columns: Columns, reading: Reading) -> str | None:
    names = list(columns)
    if reading.onsets:
        return names[position(names, reading.onsets, "dataset.onsets")]
    if known := _by_preference(columns, _ONSET_NAMES):
        return known[0]
    if len(columns) == 1:
        return None
    numbers = {name: _numbers(cells) for name, cells in columns.items()}
    rising = [name for name in names if may_be_positions(numbers[name])]
    rising = [name for name in rising if (np.diff(numbers[name]) != 1).any()]  # not a mere count
    if len(rising) > 1:
        options = choices("onsets", rising)
        raise MibenchError(f"Its positions could be in {' or '.join(rising)}. Set {options}.")
    return rising[0] if rising else None


def _label_column(columns: Columns, reading: Reading) -> str:
    names = list(columns)
    if reading.labels:
        try:
            return names[position(names, reading.labels, "dataset.labels")]
        except NoSuchName:
            if reading.event_file or len(names) != 1:
                raise
    known = _by_preference(columns, _LABEL_NAMES)
    found = {name: set(as_names(cells).tolist()) for name, cells in columns.items()}
    options = known or [name for name in names if len(found[name]) > 1 or len(names) == 1]
    options = [name for name in options if holds_wanted(found[name], reading)] or options
    if not options or (len(options) > 1 and not known):
        remedy = choices("labels", (options or names)[:8])
        raise MibenchError(
            f"Cannot tell which of {shortened(names)} holds the labels. Set "
            f"{remedy or 'dataset.event_file to a file with positions and labels'}."
        )
    return options[0]


def _set_classes(content: Content, classes: np.ndarray) -> None:
    """Give the classes, in order, to all trials, or to those that have none."""
    if HIDDEN_CUE in content.labels or (set(CUES) & set(content.labels) and not content.is_epochs):
        read_cue_codes(content, classes)
        return
    n_trials = len(content.signals) if content.is_epochs else len(content.onsets)
    labels = np.array(content.labels or [""] * n_trials, dtype=object)
    counts = Counter(labels.tolist())
    cues = [name for name, count in counts.items() if count == len(classes)]
    if len(classes) == n_trials:
        labels[:] = classes.tolist()
    elif counts[""] == len(classes) or (len(cues) == 1 and not content.is_epochs):
        labels[labels == ("" if "" in cues else cues[0])] = classes.tolist()
    elif len(classes) == content.signals.shape[-1] and not content.is_epochs:
        raise MibenchError(
            "It has a label for each sample. Save these labels in the recording's file."
        )
    else:
        raise MibenchError(
            f"It has {len(classes)} labels and no positions, and the recording has {n_trials} "
            "trials or events. Name the positions with dataset.onsets, or another file with "
            "dataset.event_file."
        )
    content.labels = labels.tolist()
