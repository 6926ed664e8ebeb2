"""Events, or the classes of known cues, from a file beside the recording."""

import re
from collections import Counter
from pathlib import Path

import numpy as np

from mibench.data.files._channels.names import LABEL, position, shortened
from mibench.data.files._channels.signal_checks import may_be_positions
from mibench.data.files._events.labels import (
    CUES,
    HIDDEN_CUE,
    as_names,
    decode_labels,
    holds_wanted,
    read_cue_codes,
)
from mibench.data.files._events.timing import Positions, set_events
from mibench.data.files._finding.sidecars import ARRAY_SUFFIXES, suffix_of
from mibench.data.files._readers.encoding import decode
from mibench.data.files._readers.text import (
    COMMENT,
    NUMBER,
    SEPARATORS,
    lines_of,
    seconds_of,
    split_cells,
)
from mibench.data.files._readers.variables import load_variables
from mibench.data.files.content import Content, NoSuchName, Reading, choices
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


def read_event_file(content: Content, path: Path, reading: Reading) -> None:
    """Replace the events of `content`, or only their classes if the file has no positions."""
    is_array = suffix_of(path) in ARRAY_SUFFIXES
    columns = _array_columns(path, reading) if is_array else _text_columns(path, reading, content)
    if not columns:
        content.faults.append(f"{path.name} lists no event.")
        return
    onsets = _onset_column(columns, reading)
    label = _label_column({n: v for n, v in columns.items() if n != onsets}, reading)
    labels = as_names(columns[label])
    if onsets is None or content.is_epochs:
        _set_classes(content, labels)
    else:
        where = _positions(columns[onsets], onsets, from_one=suffix_of(path) == ".mat")
        content.rejected, content.cue_delay, content.aliases = None, 0.0, {}
        set_events(content, labels, where, reading)
    content.label_source = f"{label} in the file of events"


def _array_columns(path: Path, reading: Reading) -> Columns:
    columns = {}
    for name, array in load_variables(path, reading).items():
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
    reading.check_size(50 * path.stat().st_size)  # every cell is a Python string
    text, notes = decode(path.read_bytes(), reading.encoding, reading.wanted_events)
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
            raise MibenchError(f"Line {number} lacks the {width} cells of the others. Correct it.")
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
            raise MibenchError(f"The position {str(cell)!r} in {name} is no number. Correct it.")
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
        raise MibenchError("It has a label for each sample. Save them in the recording's file.")
    else:
        raise MibenchError(
            f"It has {len(classes)} labels and no positions, and the recording has {n_trials} "
            "trials or events. Name the positions with dataset.onsets, or another file with "
            "dataset.event_file."
        )
    content.labels = labels.tolist()
