"""One file of any format, completed from the settings and turned into a `Recording`."""

import io
import re
import warnings
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from pathlib import Path

import numpy as np

from mibench.data.channels import canonical
from mibench.data.files.content import Content, Reading
from mibench.data.files.events import as_name, classify
from mibench.data.files.layout import ARRAY_SUFFIXES, MNE_SUFFIXES, SUFFIXES, suffix_of
from mibench.data.files.units import choose_scale, typical_amplitude
from mibench.data.source import Recording
from mibench.errors import MibenchError

TRIAL_SECONDS = 4.0
# Many formats type every channel as EEG, and muscles or triggers would give the class away.
_EOG = re.compile(r"(?<![A-Z])[HVLR]?EOG")
_NOT_EEG = re.compile(
    r"(?<![A-Z])(E[CKM]G|TRIG|STATUS|STIM|MARKER|EVENT|GSR|RESP|ACC|GYRO)|^EXG\d$"
)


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
            "dataset.pattern."
        ) from error


def read_content(path: Path, reading: Reading) -> Content:
    """What a file holds, by the reader of its format."""
    if not path.is_file():
        raise MibenchError("There is no such file. Check the path.")
    if suffix_of(path) in MNE_SUFFIXES:
        from mibench.data.files.mne_formats import read_mne as read
    elif suffix_of(path) in ARRAY_SUFFIXES:
        from mibench.data.files.arrays import read_arrays as read
    elif suffix_of(path):
        from mibench.data.files.csv import read_csv as read
    else:
        raise MibenchError(f"Its format is not known. Use one of {', '.join(SUFFIXES)}.")
    content = read(path, reading)
    if not content.signals.size:
        raise MibenchError("It holds no samples. Leave it out with dataset.pattern.")
    return content


def label_whole(content: Content, label: str) -> None:
    """Give a file the class in its name. A continuous file becomes one trial."""
    if content.labels:
        content.notes.append("Classes come from {label} in the names, not from within the files.")
    if not content.is_epochs:
        content.signals, content.lengths = content.signals[None], None
        content.notes.append("Each file is one trial.")
    content.labels = [as_name(label)] * len(content.signals)


def to_recording(content: Content, name: str, reading: Reading) -> tuple[Recording, Counter[str]]:
    """The recording in microvolts, and the count of the events that have no class."""
    sfreq = content.rate(reading)
    notes = content.notes + [f"{name}: {fault}" for fault in content.faults]
    for key in ("sfreq", "tmin"):
        own, given = getattr(content, key), getattr(reading, key)
        if own is not None and given is not None and not np.isclose(own, given):
            notes.append(f"dataset.{key}={given:g} is not used for files that state {own:g}.")

    ch_names, picks, eog = _channels(content, reading, notes)
    signals = (
        content.signals
        if len(picks) == content.signals.shape[-2]
        else content.signals[..., picks, :]
    )
    amplitude = typical_amplitude(signals, sfreq)
    scale, unit_notes = choose_scale(amplitude, content.microvolts, reading.unit)

    found = content.labels
    if content.is_epochs and not any(found):
        kept, labels, ignored = list(range(len(signals))), [""] * len(signals), Counter[str]()
    else:
        classes = {label: label for label in found if label}
        classes = classify(classes, reading.events) if reading.events else classes
        kept = [index for index, label in enumerate(found) if label in classes]
        labels = [classes[found[index]] for index in kept]
        ignored = Counter(label for label in found if label not in classes)
    if content.is_epochs and len(kept) < len(signals):
        signals = signals[kept]
    tmax = _trial_length(content, kept, sfreq, notes)
    recording = Recording(
        name=name,
        signals=np.multiply(signals, scale, dtype=np.float32, order="C"),
        sfreq=sfreq,
        ch_names=ch_names,
        labels=labels,
        onsets=None if content.is_epochs else content.onsets[kept],
        positions=None if content.positions is None else content.positions[kept],
        tmin=(reading.tmin or 0.0) if content.tmin is None else content.tmin,
        tmax=tmax,
        eog=eog,
        notes=notes + unit_notes,
    )
    return recording, ignored


def _channels(
    content: Content, reading: Reading, notes: list[str]
) -> tuple[list[str], list[int], list[str]]:
    """The names and positions of the EEG and EOG channels, and the names of the latter."""
    own, given, n_chans = content.ch_names, reading.ch_names, content.signals.shape[-2]
    names = own or given or [f"ch{index + 1}" for index in range(n_chans)]
    if not (own or given):
        notes.append("Unnamed channels are called ch1, ch2, ...; dataset.ch_names names them.")
    if given and not (own and set(map(canonical, given)) <= set(map(canonical, own))):
        if len(given) != n_chans:
            raise MibenchError(
                f"It has {n_chans} channels ({', '.join(own or ['unnamed'])}), and "
                f"dataset.ch_names has {len(given)}. Name every channel there, and choose among "
                "them with preprocess.channels."
            )
        if own:
            _check_renaming(own, given)
            notes.append(f"The channels {', '.join(own)} are renamed {', '.join(given)}.")
        names = given
    before = own or names
    is_other = [
        bool(_NOT_EEG.search(new.upper())) or old == reading.labels
        for old, new in zip(before, names, strict=True)
    ]
    if others := [name for name, other in zip(names, is_other, strict=True) if other]:
        notes.append(f"Channels that are not EEG are left out: {', '.join(others)}.")
    picks = [index for index, other in enumerate(is_other) if not other]
    eog = [names[i] for i in picks if before[i] in content.eog or _EOG.search(names[i].upper())]
    return [names[index] for index in picks], picks, eog


def _check_renaming(own: list[str], given: list[str]) -> None:
    """Refuse to give a channel the name that the file gives to another."""
    taken = [canonical(name) for name in own]
    for old, new in zip(own, given, strict=True):
        if canonical(new) in taken and canonical(new) != canonical(old):
            raise MibenchError(
                f"dataset.ch_names would rename {old} to {new}, which is another of its channels. "
                f"Follow the file's order: {', '.join(own)}."
            )


def _trial_length(content: Content, kept: list[int], sfreq: float, notes: list[str]) -> float:
    """Seconds from a cue to the end of its trial, which must not reach into the next block."""
    if content.lengths is None or not kept:
        return TRIAL_SECONDS
    lengths = content.lengths[kept]
    # A last block that is cut short is one bad trial, and no reason to shorten the others.
    inner = lengths[content.onsets[kept] + lengths < content.signals.shape[-1]]
    shortest = np.floor(10 * (inner if inner.size else lengths).min() / sfreq + 1e-6) / 10
    notes.append(
        "Each block of equally labelled samples gives one trial, from its start. The shortest "
        f"lasts {shortest:g} s: a later preprocess.tmax would reach into what follows it."
    )
    return min(float(shortest), TRIAL_SECONDS)
