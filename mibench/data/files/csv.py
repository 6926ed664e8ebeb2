"""The meaning of the columns of a CSV or TSV file, which has one row a sample."""

import re
from pathlib import Path

import numpy as np

from mibench.data.channels import electrode
from mibench.data.files.content import Content, Reading
from mibench.data.files.events import as_names, changes, set_sample_labels
from mibench.data.files.text import Table, read_table
from mibench.data.files.units import microvolts_in
from mibench.errors import MibenchError

_LABEL = re.compile(
    r"(?i)y|(class|event|trial)?[ _.]?(label|class|marker|event|trigger|stim|stimulus|target"
    r"|condition|direction|annotation|task|cue)(e?s)?[ _.]?(channel|id|code|name|value|type|\d)?"
)
_TIME = re.compile(r"(?i)t|(time|sec|second|timestamp|time[ _]stamp)s?([ _]m?s)?( ?[(\[].*)?")
_TRIAL = re.compile(r"(?i)(trial|epoch)s?[ _.]?(id|no|nr|number|index)?")
_OTHER = re.compile(
    r"(?i)|unnamed.*|id|no|nr|#|.*(time|date|index|count|sample|packet|battery|accel|gyro|analog"
    r"|digital|other|aux|subject|session|quality|valid|duration|interpolated).*|run|block"
    r"|acc[ _.]?[xyz]"
)
_ANY_ROLE = re.compile(r"(?i)label|class|marker|time|timestamp")
_UNIT = re.compile(r"(.*?)[ _]*[(\[_ ](\w+)[)\]]?")
_RATE = re.compile(
    r"(?i)\b(?:sampl\w*[ _]?(?:rate|freq\w*)|sfreq|srate|fs)\W{1,6}(?:hz\W+)?([\d.]+)"
)


def read_csv(path: Path, reading: Reading) -> Content:
    """Read a continuous recording, or epochs if a column numbers the trials."""
    reading.check_size(6 * path.stat().st_size)  # the text, its lines and the numbers
    table = read_table(path, reading.encoding, _ANY_ROLE)
    names = table.header or [str(at + 1) for at in table.frame.columns]
    label = _label_column(table, names, reading)
    clock, trial = (next(iter(_matching(names, role)), None) for role in (_TIME, _TRIAL))
    columns = _signal_columns(table, names, reading, label)

    ch_names, scales = zip(*(_split_unit(names[at]) for at in columns), strict=True)
    signals = np.array([table.numbers(at) for at in columns])
    content = Content(signals=signals, notes=list(table.notes))
    content.ch_names = list(ch_names) if table.header else None
    if all(scales):
        content.microvolts = scales[0]
        content.signals *= np.array(scales)[:, None] / scales[0]
    used = (*columns, label, clock, trial)
    unused = [name or f"column {at + 1}" for at, name in enumerate(names) if at not in used]
    if unused and not reading.signals:
        content.notes.append(
            f"Columns not taken for EEG: {', '.join(unused)}. dataset.signals lists those to take."
        )

    labels = None if label is None else as_names(table.words(label))
    trials = None if trial is None else table.words(trial)
    n_trials = 1 if trials is None else _count_trials(trials)
    if stated := _RATE.search(table.preamble):
        content.sfreq = float(stated[1].rstrip("."))
    if clock is not None and clock in table.numeric:
        times = table.numbers(clock, strict=False)
        _use_clock(content, times[: len(times) // n_trials], names[clock], reading)
    if n_trials > 1:
        _cut_epochs(content, n_trials, labels)
    elif labels is not None:
        set_sample_labels(content, labels, content.rate(reading), trials)
    return content


def _count_trials(numbers: np.ndarray) -> int:
    """How many trials a column numbers, if all are equally long; otherwise 1."""
    lengths = np.diff(changes(numbers), append=len(numbers))
    return len(lengths) if len(set(lengths)) == 1 else 1


def _matching(names: list[str], role: re.Pattern[str]) -> list[int]:
    return [at for at, name in enumerate(names) if role.fullmatch(name)]


def _split_unit(name: str) -> tuple[str, float | None]:
    """`C3 (mV)` gives C3 and 1000."""
    match = _UNIT.fullmatch(name)
    scale = microvolts_in(match[2]) if match else None
    return (match[1], scale) if match and scale else (name, None)


def _column(names: list[str], wanted: str, key: str) -> int:
    """The column with this name, or else with this number, counted from 1."""
    for at, name in enumerate(names):
        if wanted.casefold() in (name.casefold(), _split_unit(name)[0].casefold()):
            return at
    if wanted.isdecimal() and 1 <= int(wanted) <= len(names):
        return int(wanted) - 1
    raise MibenchError(f"It has no column {wanted}. Set {key} from {', '.join(names)}.")


def _label_column(table: Table, names: list[str], reading: Reading) -> int | None:
    if reading.labels:
        return _column(names, reading.labels, "dataset.labels")
    columns = [at for at in _matching(names, _LABEL) if table.frame[at].notna().any()]
    if not columns and not table.header:
        columns = [at for at in table.frame.columns if at not in table.numeric]
        columns = [at for at in columns if 0 < table.frame[at].nunique() <= 20]
    if len(columns) > 1:
        raise MibenchError(
            f"Its labels could be in the columns {' or '.join(names[at] for at in columns)}. Set "
            "dataset.labels to one."
        )
    return columns[0] if columns else None


def _signal_columns(
    table: Table, names: list[str], reading: Reading, label: int | None
) -> list[int]:
    if reading.signals:
        columns = [_column(names, name, "dataset.signals") for name in reading.signals]
        if label in columns:
            raise MibenchError("dataset.signals includes the column of labels. Take it out.")
        return columns
    named = {at for role in (_LABEL, _TIME, _TRIAL, _OTHER) for at in _matching(names, role)}
    columns = [
        at
        for at, name in enumerate(names)
        if at != label
        and at not in named
        and (electrode(_split_unit(name)[0]) or (at in table.numeric and _is_signal(table, at)))
    ]
    if not columns:
        raise MibenchError(
            f"None of its columns ({', '.join(names[:20])}) looks like a channel. It needs one row "
            "a sample; list the columns of EEG in dataset.signals."
        )
    return columns


def _is_signal(table: Table, column: int) -> bool:
    """False for counters, clocks and codes, which would give the class away if taken for EEG."""
    values = table.numbers(column)
    steps = np.diff(values[np.isfinite(values)])
    if len(steps) < 20 or not steps.any():
        return True
    return bool(np.mean(steps != 0) > 0.1 and np.mean(steps >= 0) < 0.98)


def _use_clock(content: Content, times: np.ndarray, name: str, reading: Reading) -> None:
    """Take the rate from evenly spaced times, or check a known rate against them."""
    rows = np.flatnonzero(np.isfinite(times))
    if len(rows) < 2 or times[rows[-1]] <= times[rows[0]]:
        return
    steps = np.diff(times[rows]) / np.diff(rows)
    step = float(steps.mean())
    says_ms = bool(re.search(r"(?i)[ _(\[]ms", name))
    # No EEG is sampled below 20 Hz, so longer steps are milliseconds; steps of 1 may be a count.
    rate = (1000 if says_ms or step > 1 / 20 else 1) / step
    is_clock = rate >= 20 and (says_ms or step != 1)
    known = content.sfreq or reading.sfreq
    if known and is_clock and abs(rate / known - 1) > 0.02:
        content.faults.append(
            f"Its column {name} implies {rate:.0f} samples a second, not {known:g}. Samples were "
            "lost, or dataset.sfreq is wrong."
        )
    if not known and is_clock and np.all(np.abs(steps - step) < 0.5 * step):
        content.sfreq = float(round(rate)) if abs(rate - round(rate)) < 1e-3 * rate else rate
        content.notes.append(f"The rate, {content.sfreq:g} Hz, comes from the column {name}.")
    if times[0] < 0:
        content.tmin = round(times[0] / step) / content.rate(reading)


def _cut_epochs(content: Content, n_trials: int, labels: np.ndarray | None) -> None:
    content.signals = content.signals.reshape(len(content.signals), n_trials, -1).swapaxes(0, 1)
    for trial in () if labels is None else labels.reshape(n_trials, -1):
        found = sorted(set(trial.tolist()) - {""})
        if len(found) > 1:
            raise MibenchError(
                f"Trial {len(content.labels) + 1} has the labels {' and '.join(found)}. Remove the "
                "column of trial numbers to cut trials where the label changes."
            )
        content.labels.append(found[0] if found else "")
