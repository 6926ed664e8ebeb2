"""Any MOABB dataset, with what is known about it given as settings."""

import logging
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Annotated, ClassVar, Self

import numpy as np
from pydantic import Field, PositiveFloat, PositiveInt, model_validator

from mibench._notes import Note
from mibench.data.public.loader import Key, NotHere
from mibench.data.public.stored import Stored
from mibench.data.source import Nominal, Recording, match_names
from mibench.data.trials import sorted_by_class
from mibench.errors import MibenchError

Counts = PositiveInt | list[PositiveInt]  # one for every session, or one for each
# Runs are converted one at a time, since each takes up to a gigabyte.
Runs = dict[Key, Callable[[], Recording]]
PLAUSIBLE_MICROVOLTS = (0.5, 500.0)


log = logging.getLogger(__name__)


class Public(Stored):
    """Any dataset of MOABB. The named public datasets have these settings, with their own values.

    If `n_subjects`, `classes` and `patterns` are set, MOABB is imported only to get or read files.
    """

    incidental: ClassVar[set[str]] = Stored.incidental | {
        *("n_subjects", "n_trials", "n_trials_by_subject", "notes", "notes_by_subject"),
        *("citation", "licence", "nominal"),
    }

    classes: Annotated[list[str], Field(min_length=2)] | None = None
    """The classes to keep, in the order of their labels. With `null`, all are kept, in MOABB's
    order.
    """
    renamed_classes: dict[str, str] = Field(default_factory=dict)
    """Your name for each of MOABB's class names that you want to change."""
    test_sessions: list[str] | None = None
    """The sessions of the test part, by MOABB's names. If neither this nor `test_runs` is set, the
    test part is what MOABB names `test`, or else the last session, the last run, or the last fifth
    of the trials.
    """
    test_runs: list[str] | None = None
    """The recording runs of the test part. If `test_sessions` is set too, a run must match both."""
    n_trials: Counts | None = None
    """The number of cues of all classes that a session should hold, or a list with a number for
    each session. With `null`, it is not checked.
    """
    n_trials_by_subject: dict[str, Counts] = Field(default_factory=dict)
    """`n_trials` for the subjects whose numbers are known to differ."""
    nominal: Nominal | None = None
    """The size of a usual subject, so that `--dry-run` works before a download: `n_train` and
    `n_test` trials of each class, `n_sessions` and `n_chans`.
    """
    cue: float | None = None
    """The seconds from the file's marker to the cue. With `null`, it is the start of MOABB's
    interval, or 0 if that is negative.
    """
    span: tuple[float, float] | None = None
    """For runs that were joined from separate trials: the start and end of the continuous signal
    around each cue, in seconds.
    """
    scale: PositiveFloat = 1.0
    """The factor that turns MOABB's values into true microvolts."""
    ch_names: list[str] | None = None
    """Channel names to use instead of MOABB's, in the file's order."""
    notes: list[str] = Field(default_factory=list)
    """Warnings to show with every run."""
    notes_by_subject: dict[str, str] = Field(default_factory=dict)
    """Warnings to show when a certain subject is used."""
    citation: str = "not stated"
    """The paper to cite. `mibench list` shows it."""
    licence: str = "not stated"
    """The dataset's licence. `mibench list` shows it."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.classes and len(set(self.classes)) < len(self.classes):
            raise ValueError("dataset.classes names a class twice. Name each once.")
        if self.span and self.span[0] >= self.span[1]:
            raise ValueError("dataset.span is empty. Write [start,end] in seconds from the cue.")
        return self

    def subjects(self) -> list[str]:
        if self.n_subjects:
            return [str(number + 1) for number in range(self.n_subjects)]
        return [str(number) for number in self._loader().facts.subject_list]

    def class_names(self) -> list[str]:
        return self.classes or self._offered_classes()

    def nominal_size(self) -> Nominal | None:
        return self.nominal

    def recordings(self, subject: str) -> Iterator[Recording]:
        self._check_files(subject)
        classes, offered = self.class_names(), self._offered_classes()
        if unknown := [name for name in classes if name not in offered]:
            raise MibenchError(
                f"{self.name} has no class {', '.join(unknown)}. Choose dataset.classes from "
                f"{', '.join(offered)}."
            )
        runs = self._runs(subject, self._located(subject))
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
                if subject in self.notes_by_subject:
                    notes.append(f"{self.name} subject {subject}: {self.notes_by_subject[subject]}")
                if rule:
                    notes.append(Note("public_test_part", dataset=self.name, rule=rule))
            yield replace(recording, is_test=is_test, notes=notes)
            del recording  # before the next is read

    def _offered_classes(self) -> list[str]:
        return [self.renamed_classes.get(name, name) for name in self._loader().facts.event_id]

    def _runs(self, subject: str, files: Mapping[str, Path]) -> Runs:
        """The runs in the subject's `files`, in time order, with MOABB's channels and classes."""
        loader = self._loader()
        loader.files = files
        folder = next(iter(files.values())).parent if files else self._folder
        remedy = (
            f"If a file of this subject under {folder} is damaged, delete it and run again to "
            "download a new copy."
        )
        try:
            raws = loader.runs(subject, remedy)
        except NotHere:
            if self.patterns:
                raise
            log.warning("MOABB's %s cannot be read without the network.", self.name)
            raws = self._online(loader).runs(subject, remedy)

        def convert(session: str, run: str) -> Recording:
            name = f"{self.name} subject {subject}, session {session}, run {run}"
            return loader.convert(raws[session, run](), name, self.cue, self.scale)

        return {key: partial(convert, *key) for key in raws}

    def _standardise(self, recording: Recording) -> Recording:
        """The chosen classes alone, under our names."""
        assert recording.onsets is not None
        if self.patterns and not len(recording.labels):
            raise MibenchError(
                f"{recording.name} holds no cue, so its file under {self._folder} is probably "
                "truncated. Delete it and run again to download a new copy."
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
            f"{10 ** np.round(np.log10(amplitude)):g} µV, which is not typical of EEG. If the unit "
            "is wrong, correct it with dataset.scale."
        ]

    def _count_notes(self, subject: str, cues: Counter[str], found: set[str]) -> list[str]:
        """How the subject, and the set, differ from what they should hold."""
        notes, who = [], f"{self.name} subject {subject}"
        n_offered = len(self._loader().facts.subject_list)
        if self.n_subjects not in (None, n_offered):
            notes.append(f"MOABB lists {n_offered} subjects of {self.name}, not {self.n_subjects}.")
        if fault := self._count_fault(subject, list(cues.values())):
            notes.append(f"{who} {fault}.")
        if absent := [name for name in self.class_names() if name not in found]:
            notes.append(f"{who} has no trial of {', '.join(absent)}.")
        return notes

    def _count_fault(self, subject: str, counts: list[int]) -> str | None:
        """How the sessions' numbers of cues differ from the known ones."""
        expected = self.n_trials_by_subject.get(subject, self.n_trials)
        if isinstance(expected, int):
            expected = [expected] * len(counts)
        if not expected or counts == expected:
            return None
        held, due = (" + ".join(map(str, each)) for each in (counts, expected))
        return f"has {held} trials of all classes, where {due} are expected"


def _epochs(recording: Recording, tmin: float, tmax: float) -> Recording:
    """The run as epochs, so that no window can read across a seam between trials."""
    assert recording.onsets is not None
    starts = recording.onsets + round(tmin * recording.sfreq)
    n_samples = round((tmax - tmin) * recording.sfreq)
    if starts.min() < 0 or starts.max() + n_samples > recording.signals.shape[-1]:
        raise MibenchError(
            f"'dataset.span=[{tmin:g},{tmax:g}]' reaches outside {recording.name}. Shorten it."
        )
    signals = np.stack([recording.signals[:, start : start + n_samples] for start in starts])
    return replace(recording, signals=signals, onsets=None, tmin=tmin)


def held_out_runs(
    keys: list[Key], sessions: list[str] | None, runs: list[str] | None
) -> tuple[list[Key], str | None]:
    """The test part's runs (none if a single run must be split), and the rule if one chose them.

    Where both `sessions` and `runs` are given, a run must match both.
    """
    all_sessions, all_runs = (list(dict.fromkeys(names)) for names in zip(*keys, strict=True))
    if sessions or runs:
        sessions = match_names(sessions or all_sessions, all_sessions, "dataset.test_sessions")
        runs = match_names(runs or all_runs, all_runs, "dataset.test_runs")
        return [key for key in keys if key[0] in sessions and key[1] in runs], None
    named = [key for key in keys if "test" in "".join(key).lower()]
    if 0 < len(named) < len(keys):
        return named, "the sessions or runs that MOABB names `test`"
    if len(all_sessions) > 1:
        return [key for key in keys if key[0] == all_sessions[-1]], "the last session"
    if len(keys) > 1:
        return keys[-1:], "the last run"
    return [], None


def last_fifth(labels: Sequence[str]) -> tuple[np.ndarray, str]:
    """A mask of a single run's latest trials, and the rule that chose them."""
    by_class = sorted_by_class(np.array(labels))
    groups = np.array(labels) if by_class else np.zeros(len(labels))
    is_test = np.zeros(len(labels), dtype=bool)
    for group in np.unique(groups):
        members = np.flatnonzero(groups == group)
        is_test[members[len(members) * 4 // 5 :]] = True
    return is_test, f"the last fifth of {'each class' if by_class else 'the trials'}"
