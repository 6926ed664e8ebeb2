"""Tables whose rows are not samples: a row a channel, or a row a trial."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from mibench.data.files._channels.names import (
    GROUPS,
    LABEL,
    TRIAL,
    Kind,
    is_electrode,
    kind_of,
    matching,
    position,
)
from mibench.data.files._channels.units import use_named_units
from mibench.data.files._events.labels import ROW_A_TRIAL, as_names
from mibench.data.files._events.parts import add_groups, suggest_groups
from mibench.data.files._readers.axes import arrange, unflatten
from mibench.data.files._readers.text import NUMBER, TextTable
from mibench.data.files.content import Content, Reading
from mibench.errors import MibenchError

MIN_TIMES = 16  # fewer values in a row are features or channels
_CHANNEL_FIRST = re.compile(r"(?i)(?P<channel>.+?)[ _.:-]+(?:t|s|time|sample)?_?(?P<time>\d+)")
_NOT_VALUES = (TRIAL, *GROUPS.values(), re.compile(r"(?i)|unnamed.*|id|index|run|channel"))
_TIME_FIRST = re.compile(r"(?i)(?:t|s|time|sample)?_?(?P<time>\d+)[ _.:-]+(?P<channel>.+)")


def read_trial_rows(table: TextTable, reading: Reading) -> Content | None:
    """The epochs of a table with a row a trial, or a row for each channel of each trial."""
    if reading.axes and len(reading.axes) == 2:
        return None
    named = _column_of_channels(table)
    grid = _grid(table.header or [])
    is_repeated = named is not None and table.frame[named].duplicated().any()
    if not (grid or is_repeated or reading.axes):
        return None
    if not grid and len(table.numeric) < MIN_TIMES:
        if not is_repeated:
            return None  # dataset.axes is meant for other files
        raise MibenchError(
            "It has a row for each value of each channel. Save it with one column per channel."
        )
    label = _label_column(table, reading)
    rows, faults = np.arange(len(table.frame)), list[str]()
    if grid:
        ch_names: list[str] | None = list(grid)
        signals = np.stack([table.block(columns) for columns in grid.values()], axis=1)
        taken = {at for columns in grid.values() for at in columns}
    else:
        columns = [at for at in _value_columns(table, reading) if at != label]
        values, taken, ch_names = table.block(columns), set(columns), None
        if named is not None:
            ch_names = _cycle(table.words(named))
            rows = rows[:: len(ch_names)]
            signals = values.reshape(len(rows), len(ch_names), -1)
        else:
            n_chans = len(reading.ch_names or ())
            signals, faults = unflatten(values, reading.axes or (), n_chans)
            signals = arrange([signals], reading.axes, n_chans, None, usual=True)[0]
    content = Content(
        signals=signals, ch_names=ch_names, layout="table, one row per trial", faults=faults
    )
    use_named_units(content, reading)
    if grid or named is not None:
        content.chosen = reading.signals or []
    grouped = add_groups(content, table.names, lambda at: table.words(at)[rows], reading)
    used = {*taken, *grouped, label, named}
    content.left_out = [name for at, name in enumerate(table.names) if at not in used]
    if label is not None:
        content.labels = as_names(table.words(label)[rows]).tolist()
        content.label_source = f"the column {table.names[label]}"
    unused = [at for at in range(len(table.names)) if at not in used]
    suggest_groups(content, {table.names[at]: table.words(at)[rows] for at in unused}, reading)
    return content


def upright(table: TextTable, reading: Reading) -> TextTable:
    """The table with a row a sample, turned if it has a row a channel."""
    n_rows, n_columns = len(table.frame), len(table.numeric)
    named = _column_of_channels(table)
    if reading.axes and len(reading.axes) == 2:
        if reading.axes[0] == "time":
            return table
    else:
        is_named = any(map(_names_channel, (table.header or [])[:200]))
        if n_columns <= max(n_rows, MIN_TIMES) or is_named:
            return table
        if len(reading.ch_names or ()) in (n_columns - 1, n_columns) and n_rows < n_columns - 1:
            return table
        if named is None and _has_labels(table):
            raise MibenchError(
                f"It has {n_rows} rows of {n_columns} values and a column of labels. {ROW_A_TRIAL}"
            )
        if named is None and n_columns < 2 * n_rows and len(reading.ch_names or ()) != n_rows:
            raise MibenchError(
                f"Its {n_rows} rows of {n_columns} values could be channels or samples. Set "
                "'dataset.axes=[channels,time]' or 'dataset.axes=[time,channels]'."
            )
        table.notes.append("Each row is read as a channel. To change the order, set dataset.axes.")
    if named is None and table.texts and table.frame[table.texts[0]].nunique() == n_rows:
        named = table.texts[0]
    frame = pd.DataFrame(table.block(_value_columns(table, reading)).T)
    header = None if named is None else [name.strip() for name in table.words(named).tolist()]
    numeric = list(range(n_rows))
    return replace(
        table, frame=frame, header=header, numeric=numeric, arrangement="one row per channel"
    )


def _column_of_channels(table: TextTable) -> int | None:
    """The column whose cells name channels."""
    for at in table.texts[:8]:
        cells = table.frame[at].head(64).astype("string").fillna("")
        is_channel = list(map(_names_channel, cells))
        # Labels such as T1 and T2 look like electrodes, but they are held from row to row.
        is_held = (cells.to_numpy()[1:] == cells.to_numpy()[:-1]).any()
        if np.mean(is_channel) > 0.5 and not is_held and not LABEL.fullmatch(table.names[at]):
            return at
    return None


def _names_channel(name: str) -> bool:
    return kind_of(name) in (Kind.EEG, Kind.NUMBERED) and not NUMBER.fullmatch(name)


def _cycle(names: np.ndarray) -> list[str]:
    channels = list(dict.fromkeys(names.tolist()))
    if len(names) % len(channels) or (names.reshape(-1, len(channels)) != channels).any():
        raise MibenchError(
            "Its trials differ in their channels. Give every trial the same channels, in the same "
            "order."
        )
    return channels


def _grid(header: list[str]) -> dict[str, list[int]]:
    """Each channel's columns in order of time, if the headings are like `C3_0`, `C3_1`, ..."""
    for pattern in (_CHANNEL_FIRST, _TIME_FIRST):
        found: dict[str, dict[int, int]] = {}
        for at, name in enumerate(header):
            if match := pattern.fullmatch(name):
                found.setdefault(match["channel"], {})[int(match["time"])] = at
        found = {name: times for name, times in found.items() if len(times) >= MIN_TIMES}
        # `EEG_1` to `EEG_64` are channels, and `ch1_0` to `ch1_63` are one channel's samples.
        is_channel = [
            is_electrode(name) or (_names_channel(name) and name[-1].isdigit()) for name in found
        ]
        if any(is_channel) and len({frozenset(times) for times in found.values()}) == 1:
            return {name: [times[t] for t in sorted(times)] for name, times in found.items()}
    return {}


def _label_column(table: TextTable, reading: Reading) -> int | None:
    if reading.labels:
        return position(table.names, reading.labels, "dataset.labels")
    columns = matching(table.names, LABEL)
    if not columns:
        ends = (0, len(table.names) - 1)
        columns = [at for at in ends if _is_class_column(table, at) and not _is_named(table, at)]
    return table.choose_labels(columns, reading)


def _is_class_column(table: TextTable, column: int) -> bool:
    return 1 < table.frame[column].nunique() <= min(len(table.frame) / 3, 10)


def _has_labels(table: TextTable) -> bool:
    """Whether a column holds a class for each row."""

    def holds_classes(at: int) -> bool:
        is_whole = at not in table.numeric or (table.numbers(at, strict=False) % 1 == 0).all()
        return bool(is_whole) and _is_class_column(table, at)

    varies = table.frame[len(table.names) // 2].nunique() > 0.8 * len(table.frame)
    ends = (0, len(table.names) - 1)
    return bool(matching(table.names, LABEL)) or (varies and any(map(holds_classes, ends)))


def _is_named(table: TextTable, column: int) -> bool:
    """Whether a heading marks a column as an index, a trial's number, a subject or the like."""
    return any(role.fullmatch(table.names[column]) for role in _NOT_VALUES)


def _value_columns(table: TextTable, reading: Reading) -> list[int]:
    given = {reading.subject_column, reading.session_column}
    return [at for at in table.numeric if not _is_named(table, at) and table.names[at] not in given]
