"""One file of any format, completed from the settings and turned into a `Recording`."""

import io
import warnings
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from pathlib import Path

import numpy as np

from mibench.data.files._channels.names import LABEL, STATUS, is_electrode, position, shortened
from mibench.data.files._channels.picking import Picked, pick_eeg
from mibench.data.files._channels.signal_checks import is_code, is_measured, runs_across
from mibench.data.files._channels.units import PLAUSIBLE, choose_scale, typical_amplitude
from mibench.data.files._events.labels import (
    HIDDEN_CUE,
    ROW_A_TRIAL,
    as_name,
    as_names,
    choose_labels,
    classify,
    holds_wanted,
    mark_rejected,
    set_sample_labels,
)
from mibench.data.files._events.parts import starts_of
from mibench.data.files._events.timing import mark_gaps
from mibench.data.files._finding.sidecars import (
    ARRAY_SUFFIXES,
    TABLE_SUFFIXES,
    events_file,
    files_read,
    is_lfs_pointer,
    suffix_of,
    vendor_header,
)
from mibench.data.files.content import OWN_READER, Content, NoSuchName, Reading
from mibench.data.source import Recording
from mibench.errors import MibenchError

TRIAL_SECONDS = 4.0
SHORTEST_SECONDS = 0.25  # of a signal that has more channels than samples


@contextmanager
def blaming(name: str) -> Iterator[None]:
    """Keep libraries quiet, and turn any failure into one error that names the file."""
    try:
        with warnings.catch_warnings(), redirect_stdout(io.StringIO()):
            warnings.simplefilter("ignore")
            yield
    except MibenchError as error:
        raise MibenchError(f"{name}: {error}") from error
    except Exception as error:  # parsers meet damaged files with errors of every type
        cause = " ".join(str(error).split())[:300] or type(error).__name__
        raise MibenchError(
            f"{name} cannot be read ({cause}). Copy or export it again, or leave it out with "
            f"dataset.pattern. {OWN_READER}"
        ) from error


def read_content(path: Path, reading: Reading, event_file: Path | None = None) -> Content:
    """What a file holds, with the events of `event_file`, or of one that its name points to."""
    if not path.exists():
        raise MibenchError("There is no such file. Check the path.")
    files = [*files_read(path), *filter(None, [event_file])]
    if file := next(filter(is_lfs_pointer, files), None):
        raise MibenchError(
            f"{'It' if file == path else file.name} is only a Git LFS pointer, without the data. "
            "Run `git lfs pull` in its repository, or download the file itself."
        )
    beside = event_file or events_file(path)
    is_wanted = event_file is not None or (beside is not None and reading.onsets is not None)
    if not is_wanted:
        try:
            content = _read_format(path, reading)
        except NoSuchName:
            if not (beside and reading.labels):
                raise
            is_wanted = True
    if is_wanted:  # these settings then speak of the file of events
        content = _read_format(path, reading.model_copy(update={"labels": None, "onsets": None}))
    elif reading.onsets and suffix_of(path) not in ARRAY_SUFFIXES:
        raise MibenchError(
            "dataset.onsets names positions in a variable or a file of events, and it has neither. "
            "Set dataset.event_file, or leave dataset.onsets out."
        )
    sfreq = content.rate(reading)  # here, so that its lack is not blamed on the file of events
    has_own = holds_wanted(content.labels, reading) and HIDDEN_CUE not in content.labels
    if beside and beside.is_file() and (is_wanted or not has_own):
        from mibench.data.files._readers.event_files import read_event_file

        with blaming(beside.name):
            content = read_event_file(content, beside, reading)
    elif beside and not has_own:
        raise MibenchError(f"Its file of events, {beside}, is missing. Correct dataset.event_file.")
    elif beside and suffix_of(beside) != ".mat":
        content.faults.append(f"Its own events are used, not {beside.name} (dataset.event_file).")
    if HIDDEN_CUE in content.labels and suffix_of(path) == ".gdf":
        content.faults.append(
            f"The classes of its cues ({HIDDEN_CUE}) are hidden. Put {path.stem}.mat, with the "
            "true labels, beside it."
        )
    mark_rejected(content)
    mark_gaps(content, sfreq)
    return content


def _read_format(path: Path, reading: Reading) -> Content:
    suffix = None if reading.reader or vendor_header(path) else suffix_of(path)
    if suffix in ARRAY_SUFFIXES:
        from mibench.data.files._readers.arrays import read_arrays as read
    elif suffix in TABLE_SUFFIXES:
        from mibench.data.files._readers.csv import read_csv as read
    elif suffix == ".xdf":
        from mibench.data.files._readers.xdf import read_xdf as read
    elif suffix == ".dat":
        from mibench.data.files._readers.bci2000 import read_bci2000 as read
    else:
        from mibench.data.files._readers.mne_formats import read_mne as read
    content = read(path, reading)
    if not content.signals.size:
        raise MibenchError("It holds no samples. Leave it out with dataset.pattern.")
    if content.sfreq is not None and not 1 <= content.sfreq <= 1e6:
        raise MibenchError(f"It states a rate of {content.sfreq:g} Hz. Copy or export it again.")
    if suffix not in ARRAY_SUFFIXES + TABLE_SUFFIXES:
        content.chosen = reading.signals or []
    if suffix in (*ARRAY_SUFFIXES, ".xdf") and not (content.label_source or content.labels):
        _labels_from_channel(content, reading)
    if content.is_epochs and content.labels and len(content.labels) != len(content.signals):
        raise MibenchError(
            f"It has {len(content.signals)} epochs and {len(content.labels)} labels. Name the "
            "variable with a label for each in dataset.labels."
        )
    return content


def _labels_from_channel(content: Content, reading: Reading) -> None:
    """Read the labels from the channel of markers, if there is one."""
    n_chans = content.signals.shape[-2]
    given = reading.ch_names if len(reading.ch_names or ()) == n_chans else None
    names = content.ch_names or given or content.names
    if reading.labels:
        among = given if given and reading.labels in given else names
        channels = [position(among, reading.labels, "dataset.labels", "variable or channel")]
    else:
        channels = [at for at, n in enumerate(names) if LABEL.fullmatch(n) or STATUS.fullmatch(n)]
        channels = [at for at in channels if not is_measured(content.signals[..., at, :].ravel())]
    found = {names[at]: as_names(content.signals[..., at, :]) for at in channels}
    chosen = choose_labels({name: set(found[name].tolist()) for name in found}, reading)
    if chosen is None:
        rows = (content.signals[..., at, :].ravel() for at in range(n_chans))
        content.label_hints += [n for n, row in zip(names, rows, strict=True) if is_code(row)]
        return
    content.label_source = f"the channel {chosen}"
    content.not_eeg = [*content.not_eeg, names.index(chosen)]
    if not content.is_epochs:
        set_sample_labels(content, found[chosen], content.rate(reading))
        return
    for trial in found[chosen].reshape(len(content.signals), -1):
        content.labels.append("/".join(sorted(set(trial.tolist()) - {"", "0"})) or "0")


def label_whole(content: Content, label: str) -> None:
    """Give a file the class in its name. A continuous file, or each of its parts, is one trial."""
    if content.labels:
        content.notes.append("Classes come from {label} in the names, not from within the files.")
    content.label_source = "the names of the files"
    if content.groups and not content.is_epochs:
        content.onsets = starts_of(content)
        content.lengths = np.diff(content.onsets, append=content.signals.shape[-1])
        content.labels, content.rejected = [as_name(label)] * len(content.onsets), None
        return
    if not content.is_epochs:
        content.signals, content.lengths, content.cue_delay = content.signals[None], None, 0.0
        content.rejected = np.array([bool(content.bad_spans)])
        content.notes += ["Each file is one trial.", *content.epoch_notes]
    content.labels = [as_name(label)] * len(content.signals)


def to_recording(content: Content, name: str, reading: Reading) -> tuple[Recording, Counter[str]]:
    """The recording in microvolts, and the count of the events that have no class."""
    sfreq = content.rate(reading)
    notes = content.notes + [f"{name}: {fault}" for fault in content.faults]
    for key in ("sfreq", "tmin"):
        own, given = getattr(content, key), getattr(reading, key)
        if own is not None and given is not None and not np.isclose(own, given):
            notes.append(f"dataset.{key}={given:g} is not used for files that state {own:g}.")
            if key == "tmin" and content.is_epochs and reading.cue_delay is None:
                notes[-1] += f" To move time zero, set dataset.cue_delay={own - given:g}."

    _check_shape(content, reading, sfreq)
    picked = pick_eeg(content, reading, notes)
    signals = content.signals
    if picked.positions != list(range(signals.shape[-2])):
        signals = signals[..., picked.positions, :]
    scale = _scale(content, typical_amplitude(signals, sfreq), reading, notes)

    found = content.labels
    if content.is_epochs and not any(found):
        kept, labels, ignored = list(range(len(signals))), [""] * len(signals), Counter[str]()
    else:
        classes = _classes(content, reading)
        kept = [index for index, label in enumerate(found) if label in classes]
        labels = [classes[found[index]] for index in kept]
        ignored = Counter(label for label in found if label not in classes)
    if content.is_epochs and len(kept) < len(signals):
        signals = signals[kept]
    delay = content.cue_delay if reading.cue_delay is None else reading.cue_delay
    if content.cue_delay and reading.cue_delay is None:
        notes.append(f"The cue is assumed to come {delay:g} s into a trial (dataset.cue_delay).")
    tmin = (reading.tmin or 0.0) if content.tmin is None else content.tmin
    if content.is_epochs:
        tmin -= delay
    tmax = _trial_length(content, kept, sfreq, notes, delay)
    recording = Recording(
        name=name,
        signals=np.multiply(signals, scale, dtype=np.float32, order="C"),
        sfreq=sfreq,
        ch_names=picked.ch_names,
        labels=labels,
        onsets=None if content.is_epochs else content.onsets[kept] + round(delay * sfreq),
        positions=None if content.positions is None else content.positions[kept] + delay,
        tmin=tmin,
        tmax=tmax,
        eog=picked.eog,
        notes=notes,
        reading=_describe(content, reading, picked, tmin, delay),
        ordered=content.ordered,
        rejected=False if content.rejected is None else content.rejected[kept],
        bad_spans=() if content.is_epochs else content.bad_spans,
    )
    return recording, ignored


def _check_shape(content: Content, reading: Reading, sfreq: float) -> None:
    """Refuse a reading in which the channels cannot be channels."""
    n_chans, n_times = content.signals.shape[-2:]
    if reading.axes or any(map(is_electrode, content.ch_names or ())):
        return
    if n_chans > n_times and n_times < SHORTEST_SECONDS * sfreq:
        raise MibenchError(
            f"It would have {n_chans} channels of {n_times / sfreq:.2g} s. Give the order of its "
            "axes with dataset.axes, or correct dataset.sfreq."
        )
    if not content.is_epochs and n_chans >= 48 and runs_across(content.signals):
        raise MibenchError(
            f"It would have {n_chans} channels, but their values continue from one channel to the "
            f"next, as samples in time do. {ROW_A_TRIAL} If a row is a sample, set "
            "'dataset.axes=[time,channels]'."
        )


def _scale(content: Content, amplitude: float | None, reading: Reading, notes: list[str]) -> float:
    is_open = content.may_be_volts and not (content.microvolts or reading.unit)
    if is_open and amplitude and 2 <= 1e6 * amplitude <= PLAUSIBLE[1]:
        notes.append("The files state no unit, and their amplitudes are those of volts.")
        return 1e6
    scale, unit_notes = choose_scale(amplitude, content.microvolts, reading.unit)
    notes += unit_notes
    return scale


def _classes(content: Content, reading: Reading) -> dict[str, str]:
    """The class of each event that has one, by its code or by the file's name for it."""
    codes = set(content.labels) - {""}
    if not reading.events:
        return {code: code for code in codes}
    by_name = classify(content.aliases.values(), reading.events)
    named = {code: by_name[name] for code, name in content.aliases.items() if name in by_name}
    return named | classify(codes, reading.events)


def _describe(
    content: Content, reading: Reading, picked: Picked, tmin: float, delay: float
) -> list[str]:
    """How the file was read, in words that are the same for all files of its layout."""
    left_out = [*content.left_out, *picked.left_out]
    lines = [
        f"Layout: {content.layout}",
        f"Recorded at: {round(content.rate(reading), 1):g} Hz",
        f"Taken: {shortened(picked.ch_names)}",
        f"Left out: {shortened(left_out) or 'nothing'}",
        f"Labels: {content.label_source or 'none'}",
    ]
    if content.aliases:
        lines.append(f"Classes: {', '.join(map(' is '.join, content.aliases.items()))}")
    lines += [f"{group.capitalize()}s: {name}" for group, name in content.group_sources.items()]
    return [*lines, f"Time zero: {_time_zero(content, reading, tmin, delay)}"]


def _time_zero(content: Content, reading: Reading, tmin: float, delay: float) -> str:
    if not content.is_epochs:
        event = "each event" if content.lengths is None else "the start of each block"
        return f"{delay:g} s after {event}" if delay else event
    origin = "as the file says"
    if content.tmin is None:
        origin = "assumed (dataset.tmin)" if reading.tmin is None else "by dataset.tmin"
    if delay:
        origin = "by dataset.cue_delay"
    if tmin == 0:
        return f"the first sample of each epoch, {origin}"
    if tmin < 0:
        return f"{-tmin:g} s into each epoch, {origin}"
    return f"{tmin:g} s before each epoch, {origin}"


def _trial_length(
    content: Content, kept: list[int], sfreq: float, notes: list[str], delay: float
) -> float:
    """Seconds from a cue to the end of its trial, which must not reach into the next block."""
    if content.lengths is None or not kept:
        return TRIAL_SECONDS
    lengths = content.lengths[kept]
    # A last block that is cut short is one bad trial, and no reason to shorten the others.
    inner = lengths[content.onsets[kept] + lengths < content.signals.shape[-1]]
    n_samples = inner.min() if inner.size else lengths.min()
    shortest = np.floor(10 * n_samples / sfreq - 10 * delay + 1e-6) / 10  # in whole tenths
    notes.append(
        "Each block of equally labelled samples gives one trial, from its start. The shortest "
        f"lasts {shortest:g} s: a later preprocess.tmax would reach into what follows it."
    )
    return min(float(shortest), TRIAL_SECONDS)
