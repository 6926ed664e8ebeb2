"""Any MOABB dataset, with what is known about it given as settings."""

import logging
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field, PositiveFloat, PositiveInt, model_validator

from mibench.data.public.integrity import check_file
from mibench.data.public.loader import Loader
from mibench.data.public.location import dataset_root
from mibench.data.public.parts import Key, held_out_runs, last_fifth
from mibench.data.source import Recording, Source
from mibench.errors import MibenchError

# Runs are converted one at a time, since each takes up to a gigabyte.
Runs = dict[Key, Callable[[], Recording]]
PLAUSIBLE_MICROVOLTS = (0.5, 500.0)

log = logging.getLogger(__name__)


class Public(Source):
    """A dataset of MOABB. With `n_subjects`, `classes` and `patterns`, only reading imports it."""

    name: str  # the class in moabb.datasets
    arguments: dict[str, Any] = Field(default_factory=dict)  # of its constructor
    classes: Annotated[list[str], Field(min_length=2)] | None = None  # in label order
    renamed_classes: dict[str, str] = Field(default_factory=dict)  # MOABB's name to ours
    test_sessions: list[str] | None = None
    test_runs: list[str] | None = None
    n_subjects: PositiveInt | None = None
    # Cues of any class that a session should hold: one count, or one for each session.
    n_trials: PositiveInt | list[PositiveInt] | None = None
    cue: float | None = None  # seconds after the marker; None: where MOABB's interval starts
    # For a run pieced together from trials: the seconds around each cue that are continuous.
    span: tuple[float, float] | None = None
    scale: PositiveFloat = 1.0  # turns MOABB's microvolts into true ones
    ch_names: list[str] | None = None  # in place of MOABB's, in file order
    folders: list[str] = Field(default_factory=list)  # under data_dir; downloads go to the first
    # A subject's files within a folder: with {subject} in them, or a list for each subject.
    patterns: list[str] | list[list[str]] = Field(default_factory=list)
    optional_patterns: list[str] | list[list[str]] = Field(default_factory=list)
    megabytes: PositiveFloat | None = None  # of one subject's files, roughly
    notes: list[str] = Field(default_factory=list)  # shown with every run
    citation: str = "not stated"
    licence: str = "not stated"

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.classes and len(set(self.classes)) < len(self.classes):
            raise ValueError("dataset.classes names a class twice. Name each once.")
        if self.patterns and not self.folders:
            raise ValueError("dataset.patterns needs dataset.folders, the folder that holds them.")
        for patterns in (self.patterns, self.optional_patterns):
            if patterns and isinstance(patterns[0], list) and len(patterns) != self.n_subjects:
                raise ValueError("dataset.n_subjects must equal the number of lists of patterns.")
        if self.span and self.span[0] >= self.span[1]:
            raise ValueError("dataset.span is empty. Write [start,end] in seconds from the cue.")
        return self

    def subjects(self) -> list[str]:
        if self.n_subjects:
            return [str(number + 1) for number in range(self.n_subjects)]
        return [str(number) for number in self._loader().dataset.subject_list]

    def class_names(self) -> list[str]:
        return self.classes or self._offered_classes()

    def files(self, subject: str) -> list[Path]:
        if not self.patterns:
            # Only MOABB knows the files, and it cannot name them without fetching them.
            return self._download(subject)
        optional = filter(Path.is_file, self._paths(self.optional_patterns, subject))
        return [*self._required(subject), *optional]

    def fetch(self, subjects: Sequence[str]) -> None:
        if not self.patterns:
            log.info("MOABB fetches what %s lacks of %s (size unknown)", self._root, self.name)
            return
        lacking = {subject: share for subject in subjects if (share := self._lacking(subject))}
        if not lacking:
            return
        log.warning(
            "Downloading %s of %s for %d subject(s) to %s",
            _describe_size(self.megabytes and self.megabytes * sum(lacking.values())),
            self.name,
            len(lacking),
            self._root,
        )
        for number, subject in enumerate(lacking, start=1):
            log.info("Downloading subject %s (%d of %d)", subject, number, len(lacking))
            self._download(subject)
            self._check_files(subject)

    def recordings(self, subject: str) -> Iterator[Recording]:
        self._check_files(subject)
        classes, offered = self.class_names(), self._offered_classes()
        if unknown := [name for name in classes if name not in offered]:
            raise MibenchError(
                f"{self.name} has no class {', '.join(unknown)}. Choose dataset.classes from "
                f"{', '.join(offered)}."
            )
        runs = self._runs(subject)
        keys = list(runs)
        if not keys:
            raise MibenchError(
                f"MOABB finds no run of {self.name}, subject {subject}. Check dataset.arguments."
            )
        held_out, rule = held_out_runs(keys, self.test_sessions, self.test_runs)
        cues: Counter[str] = Counter()
        found: set[str] = set()
        for session, run in keys:
            recording = runs.pop((session, run))()
            cues[session] += len(recording.labels)
            recording = self._standardise(replace(recording, session=session, run=run))
            found.update(recording.labels)
            notes = [*recording.notes, *self._amplitude_notes(recording)]
            is_test: bool | np.ndarray = (session, run) in held_out
            if np.any(recording.is_test):
                is_test = recording.is_test
            elif len(keys) == 1 and not held_out:
                is_test, rule = last_fifth(recording.labels)
            if not runs:
                notes += [*self.notes, *self._count_notes(subject, cues, found)]
                notes += [f"{self.name}: the test part is {rule}."] if rule else []
            yield replace(recording, is_test=is_test, notes=notes)

    @property
    def _root(self) -> Path:
        return dataset_root(self.data_dir, *self.folders[:1])

    def _loader(self, **arguments: Any) -> Loader:
        return Loader(self.name, self.arguments | arguments, self.data_dir)

    def _offered_classes(self) -> list[str]:
        return [self.renamed_classes.get(name, name) for name in self._loader().dataset.event_id]

    def _paths(self, patterns: list[str] | list[list[str]], subject: str) -> list[Path]:
        shared = [pattern for pattern in patterns if isinstance(pattern, str)]
        paths = []
        for pattern in shared if len(shared) == len(patterns) else patterns[int(subject) - 1]:
            name = pattern.format(subject=int(subject))
            places = [self._root / folder / name for folder in self.folders]
            paths.append(next(filter(Path.is_file, reversed(places)), places[0]))
        return paths

    def _required(self, subject: str) -> list[Path]:
        return self._paths(self.patterns, subject)

    def _lacking(self, subject: str) -> float:
        """The share of the subject's files that is missing."""
        return float(np.mean([not path.is_file() for path in self._required(subject)]))

    def _download(self, subject: str, **arguments: Any) -> list[Path]:
        loader = self._loader(**arguments)
        try:
            self._root.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise MibenchError(
                f"Cannot create {self._root} ({error.strerror}). Name another with data_dir=..."
            ) from error
        missing = [path for path in self._required(subject) if not path.is_file()]
        return loader.download(
            subject,
            f"{f'{missing[0]} is missing. ' if missing else ''}Check the network and that "
            f"{self._root} is writable, point data_dir=... at a copy of the files, or leave the "
            "subject out with subjects=[...].",
        )

    def _check_files(self, subject: str) -> None:
        for path in self.files(subject):
            if not path.is_file():
                raise MibenchError(
                    f"{path} is missing, and MOABB did not put it there. Copy it there, or correct "
                    "dataset.folders and dataset.patterns."
                )
            check_file(path)

    def _runs(self, subject: str, **arguments: Any) -> Runs:
        """The subject's runs in time order, with MOABB's channels, classes and scale."""
        loader = self._loader(**arguments)
        raws = loader.read(
            subject,
            f"If a file of this subject under {self._root.joinpath(*self.folders[:1])} is damaged, "
            "delete it and run again to download it anew.",
        )
        name = f"{self.name} subject {subject}, session {{}}, run {{}}"
        return {
            key: partial(loader.convert, raw, name.format(*key), self.cue)
            for key, raw in raws.items()
        }

    def _standardise(self, recording: Recording) -> Recording:
        """The chosen classes alone, under our names and on our scale."""
        assert recording.onsets is not None
        if self.patterns and not len(recording.labels):
            raise MibenchError(
                f"{recording.name} holds no cue, so its file under {self._root} is probably "
                "truncated. Delete it and run again to download it anew."
            )
        if self.ch_names and len(self.ch_names) != len(recording.ch_names):
            raise MibenchError(
                f"dataset.ch_names has {len(self.ch_names)} names, but {recording.name} has "
                f"{len(recording.ch_names)} channels. Give one name for each."
            )
        labels = np.array([self.renamed_classes.get(name, name) for name in recording.labels], str)
        chosen = np.isin(labels, self.class_names())
        recording = replace(
            recording,
            signals=recording.signals if self.scale == 1 else recording.signals * self.scale,
            ch_names=self.ch_names or recording.ch_names,
            labels=labels[chosen].tolist(),
            onsets=recording.onsets[chosen],
            is_test=np.broadcast_to(recording.is_test, len(labels))[chosen],
        )
        return _epochs(recording, *self.span) if self.span and chosen.any() else recording

    def _amplitude_notes(self, recording: Recording) -> list[str]:
        """MOABB's unit has been wrong for several sets, so check the first trial's first second."""
        if not len(recording.labels):
            return []
        if recording.onsets is None:
            signals = recording.signals[0]
        else:
            signals = recording.signals[:, max(recording.onsets[0], 0) :]
        if not signals.size:
            return []
        amplitude = np.median(signals[:, : round(recording.sfreq)].std(axis=1))
        low, high = PLAUSIBLE_MICROVOLTS
        if not (0 < amplitude < low or amplitude > high):
            return []
        return [
            f"{self.name}: some runs have amplitudes of the order of "
            f"{10 ** np.round(np.log10(amplitude)):g} µV, which is unlike EEG. If the unit is "
            "wrong, correct it with dataset.scale."
        ]

    def _count_notes(self, subject: str, cues: Counter[str], found: set[str]) -> list[str]:
        """How the subject, and the set, differ from what they should hold."""
        notes, who = [], f"{self.name} subject {subject}"
        n_offered = len(self._loader().dataset.subject_list)
        if self.n_subjects not in (None, n_offered):
            notes.append(f"MOABB lists {n_offered} subjects of {self.name}, not {self.n_subjects}.")
        counts = list(cues.values())
        expected = [self.n_trials] * len(cues) if isinstance(self.n_trials, int) else self.n_trials
        if expected and counts != expected:
            held, due = (" + ".join(map(str, each)) for each in (counts, expected))
            notes.append(f"{who} has {held} trials of all classes, where {due} are expected.")
        if absent := [name for name in self.class_names() if name not in found]:
            notes.append(f"{who} has no trial of {', '.join(absent)}.")
        return notes


def _epochs(recording: Recording, tmin: float, tmax: float) -> Recording:
    """The run as epochs, so that no window can read across a seam between trials."""
    assert recording.onsets is not None
    starts = recording.onsets + round(tmin * recording.sfreq)
    n_samples = round((tmax - tmin) * recording.sfreq)
    if starts.min() < 0 or starts.max() + n_samples > recording.signals.shape[-1]:
        raise MibenchError(
            f"dataset.span=[{tmin:g},{tmax:g}] reaches outside {recording.name}. Shorten it."
        )
    signals = np.stack([recording.signals[:, start : start + n_samples] for start in starts])
    return replace(recording, signals=signals, onsets=None, tmin=tmin)


def _describe_size(megabytes: float | None) -> str:
    if megabytes is None:
        return "an unknown amount"
    return f"about {megabytes / 1000:.1f} GB" if megabytes >= 1000 else f"about {megabytes:.0f} MB"
