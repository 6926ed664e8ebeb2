"""The meaning of the columns of a table: a CSV, TSV, .easy or Parquet file."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from mibench.data.files._channels.devices import UNKNOWN, Device, recognise, recognise_unnamed
from mibench.data.files._channels.names import (
    GROUPS,
    LABEL,
    STATUS,
    TIME,
    TRIAL,
    Kind,
    is_electrode,
    kind_of,
    matching,
    position,
    shortened,
)
from mibench.data.files._channels.signal_checks import is_code, is_measured, is_signal
from mibench.data.files._channels.units import use_named_units
from mibench.data.files._events.labels import as_name, as_names, changes, set_sample_labels
from mibench.data.files._events.parts import add_groups, starts_of, suggest_groups
from mibench.data.files._events.timing import nearest_samples, without_strays
from mibench.data.files._finding.sidecars import TEXT_SUFFIXES, companions, suffix_of
from mibench.data.files._readers.encoding import decode
from mibench.data.files._readers.packed import opened, parquet_names, read_parquet, unpacked
from mibench.data.files._readers.text import (
    TextTable,
    parse_table,
    read_clock,
    use_clock,
)
from mibench.data.files._readers.wide import MIN_TIMES, read_trial_rows, upright
from mibench.data.files.content import Content, Reading
from mibench.errors import MibenchError

EXCERPT_BYTES = 2**16
_ANY_ROLE = re.compile(r"(?i)label|class|marker|time|timestamp|channel|time:.*hz")
_COUNTER = re.compile(r"(?i).*(count|cnt|index|sample).*")
_RATE = re.compile(
    r"(?i)\b(?:sampl\w*[ _]?(?:rate|freq\w*)|sampling|sfreq|srate|fs)\W{1,6}(?:hz\W+|eeg_)?"
    r"(\d+(?:\.\d+)?)|^Time:([\d.]+)Hz"
)


def read_csv(path: Path, reading: Reading) -> Content:
    """Read a continuous recording, or epochs if the rows or a column tell the trials apart."""
    table = _with_header(_read_table(path, reading), reading)
    content = read_trial_rows(table, reading) or _read_samples(upright(table, reading), reading)
    content.notes += table.notes
    if table.footer:
        content.faults.append(f"The lines from {table.footer[0][:40]!r} on are not samples.")
    return content


def _read_table(path: Path, reading: Reading) -> TextTable:
    if suffix_of(path) == ".parquet":
        return read_parquet(path, reading)
    data = unpacked(path, reading, bytes_each=6)  # the text, its lines and the numbers
    table = parse_table(*decode(data, reading.encoding, reading.wanted_events), _ANY_ROLE)
    for info in companions(path):  # it tells the rate and the electrodes of an .easy file
        table = replace(table, preamble=decode(info.read_bytes(), reading.encoding)[0])
    return table


def may_hold_subjects(path: Path, reading: Reading) -> bool:
    """Whether a column of subjects differs between the two ends of a file. Quick."""
    if suffix_of(path) == ".parquet":
        return bool(matching(parquet_names(path), GROUPS["subject"]))
    with opened(path) as file:
        head = file.read(EXCERPT_BYTES)
        if suffix_of(path) not in TEXT_SUFFIXES:  # its end cannot be reached quickly
            return _names_subjects(head.replace(b"\0", b"").decode("latin1"))
        file.seek(max(path.stat().st_size - EXCERPT_BYTES, len(head)))
        tail = file.read()
    if b"\0" in head:  # UTF-16 cannot be cut at any byte
        head, tail = path.read_bytes(), b""
    if tail:
        head = head.rpartition(b"\n")[0] + b"\n" + tail.partition(b"\n")[2]
    text, _ = decode(head, reading.encoding)
    if not _names_subjects(text[:EXCERPT_BYTES]):
        return False
    table = parse_table(text, [], _ANY_ROLE)
    columns = matching(table.header or [], GROUPS["subject"])
    return any(table.frame[at].nunique() > 1 for at in columns)


def _names_subjects(text: str) -> bool:
    return any(map(GROUPS["subject"].fullmatch, re.findall(r"[^\W\d]+", text)))


def _with_header(table: TextTable, reading: Reading) -> TextTable:
    """Headings for a table that has them elsewhere: in Emotiv's first line, or in the settings."""
    listed = re.search(r"\blabels:([^,\n]+)", table.preamble)
    if listed and len(listed[1].split()) == table.frame.shape[1]:
        return replace(table, header=listed[1].split())
    given = reading.ch_names or []
    if table.header or reading.axes or len(given) != table.frame.shape[1]:
        return table
    has_roles = reading.labels in given or matching(given, LABEL) or matching(given, TIME)
    return replace(table, header=given) if has_roles else table


def _read_samples(table: TextTable, reading: Reading) -> Content:
    """Read a table with a row a sample."""
    names = table.names
    device, roles = _recognise(table)
    marking = _label_columns(table, roles, device, reading)
    columns = _signal_columns(table, roles, device, reading, marking)
    content = _signals(table, columns, reading)
    content.layout = f"{device.name or 'table'}, {table.arrangement}"
    content.may_be_volts = device.may_be_volts
    content.microvolts = content.microvolts or device.microvolts
    montage = dict(re.findall(r"(?m)^\s+Channel (\d+): *(\S+)", table.preamble))
    if content.columns and set(content.columns) <= set(montage):
        content.ch_names = [montage[number] for number in content.columns]
    content.zero_is_off = device.zero_is_off and not reading.signals
    content.is_listed = bool(reading.signals)
    if device.eeg:
        content.known_eeg = range(len(columns))
    if stated := _RATE.search(table.preamble) or _RATE.search(names[0]):
        content.sfreq = float(stated[1] or stated[2])

    labels = _labels(table, marking)
    if device.event_rows:
        table, labels = _without_event_rows(table, content, labels)
    usable = [role if not device.has("idle", role) else "" for role in roles]
    clocks = [at for at, role in enumerate(roles) if device.has("clock", role)]
    clock = next(iter(clocks + matching(roles, TIME) or _rising_times(table, columns)), None)
    trial = next(iter(matching(usable, TRIAL)), None)
    grouped = add_groups(content, names, table.words, reading)
    times = None if clock is None else _read_times(table, clock, content)
    starts = _trial_starts(table, trial, times, content)
    are_epochs = _are_epochs(starts, labels, content.signals.shape[-1])
    if clock is not None and times is not None:
        use_clock(content, times, starts, names[clock], device, reading, are_epochs)
    elif len(device.rates) == 1 and not (content.sfreq or reading.sfreq):
        content.sfreq = device.rates[0]

    used = {*columns, *grouped, *marking, clock, trial}
    unused = [at for at in range(len(names)) if at not in used]
    content.counter = _counter(table, unused)
    content.left_out = [_title(table, at) for at in unused]
    if unused and not reading.signals:
        content.notes.append(
            f"These columns are not read as EEG: {shortened(content.left_out)}. To choose the "
            "columns yourself, list them in dataset.signals."
        )
    if marking:
        content.label_source = f"the column {' and '.join(map(table.key, marking))}"
    else:
        content.label_hints = _label_hints(table, unused)
    dates = [at for at, role in enumerate(roles) if device.has("event_times", role)]
    if marking and dates and device.has("labels", roles[marking[0]]):
        _set_dated_events(content, table.words(marking[0]), table.words(dates[0]))
    elif are_epochs:
        _cut_epochs(content, starts, labels)
    elif labels is not None:
        numbers = _trial_numbers(table, trial, starts, content)
        set_sample_labels(content, labels, content.rate(reading), numbers)
        if times is not None and len(starts) > 1:
            _start_at_zero(content, times)
    if device is UNKNOWN:
        codes = {names[at]: table.frame[at].ffill().factorize()[0] for at in unused}
        suggest_groups(content, codes, reading)
    return content


def _rising_times(table: TextTable, signals: list[int]) -> list[int]:
    """The columns that rise steadily and have a unit of time in their heading, as `Zeit [s]`."""
    return [
        at
        for at in table.numeric
        if at not in signals and re.search(r"(?i)[(\[](m?s|sec)[)\]]$", table.names[at])
        if np.mean(np.diff(table.numbers(at, strict=False)) > 0) > 0.99
    ]


def _read_times(table: TextTable, column: int, content: Content) -> np.ndarray | None:
    """A column of times, without those of damaged rows."""
    stamps = read_clock(table, column)
    if stamps is None:
        return None
    times = without_strays(stamps)
    if len(lines := table.frame.index[np.isnan(times) & ~np.isnan(stamps)]):
        content.faults.append(
            f"The time in line {shortened(list(map(str, lines)), 5)} is far from its neighbours, "
            "and is not used. Check whether the other values there are damaged too."
        )
    return times


def _counter(table: TextTable, columns: list[int]) -> np.ndarray | None:
    """The column that numbers the samples, if there is one that never starts again."""
    for at in columns:
        if _COUNTER.fullmatch(table.names[at]):
            values = table.numbers(at, strict=False)
            if (values % 1 == 0).all() and (np.diff(values) > 0).all():
                return values
    return None


def _title(table: TextTable, column: int) -> str:
    return (table.header and table.header[column]) or f"column {column + 1}"


def _recognise(table: TextTable) -> tuple[Device, list[str]]:
    """The producer, and the name by which each column's role is told."""
    if table.header and not all(name.isdecimal() for name in table.header[1:]):
        return recognise(table.header), table.header
    skipped = 1 if table.header and not table.header[0] else 0  # the index that pandas writes
    device, roles = recognise_unnamed(
        len(table.names) - skipped,
        lambda at: table.numbers(at + skipped, strict=False),
        table.preamble,
    )
    return (device, table.names[:skipped] + roles) if roles else (UNKNOWN, table.names)


def _label_columns(
    table: TextTable, roles: list[str], device: Device, reading: Reading
) -> list[int]:
    """The column of labels, if there is one, or a column for each class."""
    if reading.labels:
        wanted = reading.labels.casefold()
        columns = [at for at, name in enumerate(table.names) if name.casefold() == wanted]
        if not columns:
            names = reading.labels.split("+")
            return [position(table.names, name, "dataset.labels") for name in names]
    else:
        columns = [at for at, role in enumerate(roles) if device.may_label(role)]
        columns = [at for at in columns if table.frame[at].notna().any()]
        columns = [at for at in columns if not is_measured(table.numbers(at, strict=False))]
        columns = columns or [at for at in matching(roles, STATUS) if _may_be_labels(table, at)]
    if not columns and not table.header:
        columns = [at for at in table.texts if 0 < table.frame[at].nunique() <= 20]
    chosen = table.choose_labels(columns, reading)
    return [] if chosen is None else [chosen]


def _labels(table: TextTable, columns: list[int]) -> np.ndarray | None:
    """Each row's label. Of several columns, the first that is not zero gives its place, from 1."""
    if len(columns) < 2:
        return as_names(table.words(columns[0])) if columns else None
    is_on = np.nan_to_num(table.block(columns)) != 0
    return np.where(is_on.any(axis=1), (is_on.argmax(axis=1) + 1).astype(str), "")


def _label_hints(table: TextTable, unused: list[int]) -> list[str]:
    """What dataset.labels could name: first, switches that are never on together."""
    columns = [at for at in unused if _may_be_labels(table, at)]
    hints = [table.key(at) for at in columns]
    switches = [at for at in columns if set(table.frame[at].dropna().unique()) == {0, 1}]
    if len(switches) > 1 and np.nansum(table.block(switches), axis=1).max() == 1:
        hints.insert(0, "+".join(map(table.key, switches)))
    return hints


def _may_be_labels(table: TextTable, column: int) -> bool:
    codes, distinct = table.frame[column].factorize()
    return len(distinct) > 1 and is_code(codes)


def _signal_columns(
    table: TextTable, roles: list[str], device: Device, reading: Reading, marking: list[int]
) -> list[int]:
    """The columns that may be channels. `pick_eeg` has the last word."""
    if reading.signals:
        columns = [position(table.names, name, "dataset.signals") for name in reading.signals]
        if set(marking) & set(columns):
            raise MibenchError("dataset.signals includes the column of labels. Take it out.")
        return columns

    def may_be_channel(at: int, role: str) -> bool:
        is_named_otherwise = kind_of(role) is Kind.OTHER or LABEL.fullmatch(role)
        if at not in marking and table.header and reading.names_channel(table.header[at]):
            return True
        if at in marking or is_named_otherwise or device.rules_out(role):
            return False
        if is_electrode(role) or device.has("eeg", role):
            return True
        return at in table.numeric and is_signal(table.numbers(at, strict=False))

    columns = [at for at, role in enumerate(roles) if may_be_channel(at, role)]
    if not columns:
        raise MibenchError(
            f"None of its columns ({shortened(table.names, 20)}) looks like a channel of raw EEG. "
            "List the EEG columns in dataset.signals."
        )
    return columns


def _signals(table: TextTable, columns: list[int], reading: Reading) -> Content:
    content = Content(signals=np.array([table.numbers(at) for at in columns]))
    content.ch_names = [table.names[at] for at in columns] if table.header else None
    content.columns = [] if table.header else [table.names[at] for at in columns]
    use_named_units(content, reading)
    return content


def _without_event_rows(
    table: TextTable, content: Content, labels: np.ndarray | None
) -> tuple[TextTable, np.ndarray | None]:
    """Drop the rows that hold no sample, and move their events to the next sample."""
    is_sample = ~np.isnan(content.signals).all(axis=0)
    content.signals = content.signals[:, is_sample]
    if labels is not None:
        moved = labels[is_sample].astype(object)
        following = np.cumsum(is_sample)
        # A marker outranks the blinks that the headband reports.
        for row in np.flatnonzero(~is_sample & (labels != "") & (following < len(moved))):
            if "marker" in labels[row].lower() or not moved[following[row]]:
                moved[following[row]] = labels[row]
        labels = moved.astype(str)
    return replace(table, frame=table.frame[is_sample]), labels


def _trial_starts(
    table: TextTable, trial: int | None, times: np.ndarray | None, content: Content
) -> np.ndarray:
    """The rows at which a trial's number, a subject or a session changes, or the clock restarts."""
    starts = [starts_of(content)]
    if trial is not None:
        starts.append(changes(table.words(trial)))
    elif times is not None:
        starts.append(_restarts(times))
    return np.unique(np.concatenate(starts))


def _restarts(times: np.ndarray) -> np.ndarray:
    """The rows at which a clock returns to its first time."""
    rows = np.flatnonzero((times[1:] == times[0]) & (times[:-1] > times[0])) + 1
    if times[0] <= 0 or not len(rows):
        return rows
    # Above zero, it may instead be a counter that wraps, or stamps that jitter.
    is_counter = times[:2].tolist() == [1, 2] or np.nanmin(times) < times[0]
    return rows[:0] if is_counter or np.diff(rows, prepend=0).min() < MIN_TIMES else rows


def _trial_numbers(
    table: TextTable, trial: int | None, starts: np.ndarray, content: Content
) -> np.ndarray:
    """A number for each row's trial, which is the same on both sides of an empty or wrong cell."""
    rows = np.arange(len(table.frame))
    if trial is None:
        return np.searchsorted(starts, rows, side="right")
    codes, distinct = table.frame[trial].factorize(use_na_sentinel=False)
    return np.searchsorted(starts_of(content), rows, side="right") * len(distinct) + codes


def _are_epochs(starts: np.ndarray, labels: np.ndarray | None, n_rows: int) -> bool:
    """Whether the stretches are equally long trials, and not buffers or runs with markers."""
    if len(starts) < 2 or len(set(np.diff(starts, append=n_rows))) > 1:
        return False
    if labels is None:
        return True
    found = [set(trial.tolist()) - {""} for trial in labels.reshape(len(starts), -1)]
    is_sparse = np.mean(labels != "") < 0.05
    is_mixed = any(len(names) > 1 for names in found)
    return not is_mixed and not (is_sparse and np.mean([not names for names in found]) > 0.5)


def _cut_epochs(content: Content, starts: np.ndarray, labels: np.ndarray | None) -> None:
    content.signals = content.signals.reshape(len(content.signals), len(starts), -1).swapaxes(0, 1)
    content.groups = {group: values[starts] for group, values in content.groups.items()}
    if labels is not None:
        content.labels = [max(trial.tolist()) for trial in labels.reshape(len(starts), -1)]


def _start_at_zero(content: Content, times: np.ndarray) -> None:
    """Move the cue of each block that begins before time zero to that time."""
    if content.lengths is None:
        return
    for index, (start, length) in enumerate(zip(content.onsets, content.lengths, strict=True)):
        block = times[start : start + length]
        if block[0] < 0 < block[-1]:
            lead = int(np.nanargmin(np.abs(block)))
            content.onsets[index], content.lengths[index] = start + lead, length - lead


def _set_dated_events(content: Content, codes: np.ndarray, dates: np.ndarray) -> None:
    """Events from cells such as `769:33282`, each at its own time if that is on the clock."""
    events: list[tuple[int, str]] = []
    for row in np.flatnonzero(codes != ""):
        names, stamps = codes[row].split(":"), dates[row].replace(",", ".").split(":")
        samples = np.full(len(names), np.nan)
        if content.clock is not None and len(stamps) == len(names) and all(stamps):
            samples = nearest_samples(content.clock, np.array(stamps, dtype=float))
        samples = np.nan_to_num(samples, nan=float(row)).astype(int)
        events += zip(samples.tolist(), map(as_name, names), strict=True)
    events.sort(key=lambda event: event[0])
    content.onsets = np.array([sample for sample, _ in events], dtype=int)
    content.labels = [name for _, name in events]
