"""The source behind `dataset=files`."""

from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import ClassVar, Self

import numpy as np

from mibench._notes import Note
from mibench.data.files._channels.names import shortened
from mibench.data.files._events.labels import changes, encoding_advice, example, is_among, listing
from mibench.data.files._events.parts import Place, check_one_subject, divide
from mibench.data.files._finding.layout import (
    StudyFile,
    discover,
    event_file_of,
    fields_of,
    has_known_order,
)
from mibench.data.files._finding.sidecars import (
    ARRAY_SUFFIXES,
    TABLE_SUFFIXES,
    files_read,
    is_recording,
    namesakes,
    suffix_of,
)
from mibench.data.files.content import OWN_READER, Content, Names, Reading, choices
from mibench.data.files.reader import blaming, label_whole, read_content, to_recording
from mibench.data.source import Recording, Source, match_names, natural_order
from mibench.data.trials import sorted_by_class
from mibench.errors import MibenchError
from mibench.settings import Preprocess, Share, UserPath

SIDE_FILE_BYTES = 2**20  # a file of labels or settings is no larger
_LISTS = TABLE_SUFFIXES + ARRAY_SUFFIXES  # the formats in which events are saved too
_OWN_TEST_NOTE = Note("named_test_part")
_ORDER_NOTE = (
    "The files do not say in which order the trials of different classes were recorded. If the "
    "classes were recorded in blocks, drift could be mistaken for motor imagery, and no split of "
    "these data can detect that."
)


@dataclass(frozen=True)
class _Layout:
    entries: dict[str, list[StudyFile]]  # each subject's files, in recorded order
    notes: list[str]  # on how they were chosen

    def all_entries(self) -> list[StudyFile]:
        return [entry for own in self.entries.values() for entry in own]


class Files(Source, Reading):
    """Your own recordings. Most settings are needed only if the files do not state the answer."""

    results_version: ClassVar[int] = 3
    incidental: ClassVar[set[str]] = Source.incidental | {"max_gb"}

    path: UserPath
    """A folder of recordings, a BIDS tree or one file."""
    pattern: str | None = None
    """The names of the files below `path`, with fields such as `{subject}`, `{session}`, `{run}`
    and `{label}`. `{subject:2}` takes two characters, and `*` and `[24]` work as in a shell. By
    default, the layout is taken from the folders.
    """
    task: str | None = None
    """The BIDS task to use, if there are several."""
    test_sessions: Names | None = None
    """The sessions of the test part. By default, it is each subject's last session."""
    test_share: Share = 0.2
    """If a subject has only one session, this last share of its trials is the test part."""

    def subjects(self) -> list[str]:
        return list(self._layout.entries)

    @property
    def reads_in_parallel(self) -> bool:
        """Not with a file of several subjects, which one process reads once for all."""
        return not any(entry.is_shared for entry in self._layout.all_entries())

    def code_targets(self) -> list[str]:
        return [*super().code_targets(), *filter(None, [self.reader])]

    def class_names(self) -> list[str] | None:
        return list(self.events) if self.events else None

    def given(self, steps: Preprocess) -> Self:
        """This source, leaving the last word on any channel that `steps` names to `steps`."""
        copy = self.model_copy()
        copy._steps = steps
        return copy

    def files(self, subject: str) -> list[Path]:
        entries = self._layout.entries[subject]
        files = [file for entry in entries for file in files_read(entry.path)]
        files += [e.event_file for e in entries if e.event_file and e.event_file.is_file()]
        if self.reader:  # it may open other files too
            files += [file for entry in entries for file in namesakes(entry.path)]
            folders = dict.fromkeys(entry.path.parent for entry in entries)
            files += [file for folder in folders for file in self._side_files[folder]]
        return list(dict.fromkeys(files))

    def recordings(self, subject: str) -> Iterator[Recording]:
        named = list(dict.fromkeys(entry.session for entry in self._layout.entries[subject]))
        every = [entry.session for entry in self._layout.all_entries()]
        if len(named) > 1:
            tested, notes = self._test_sessions(subject, named, every)
            for entry, place, each in self._read_subject(subject):
                if "part" in place and not self.test_sessions:
                    yield _noted(each, [_OWN_TEST_NOTE])
                else:
                    yield _noted(replace(each, is_test=entry.session in tested), notes)
            return
        # Only the files themselves can now tell of more sessions.
        recordings = [each for *_, each in self._read_subject(subject)]
        sessions = list(dict.fromkeys(each.session for each in recordings if each.labels))
        if not self.test_sessions and any(each.is_test and each.labels for each in recordings):
            yield from (_noted(each, [_OWN_TEST_NOTE]) for each in recordings)
        elif self.test_sessions or len(sessions) > 1:
            known = every if sessions in ([], named) else sessions
            tested, notes = self._test_sessions(subject, sessions, known)
            for each in recordings:
                yield _noted(replace(each, is_test=each.session in tested), notes)
        else:
            yield from split_in_time(recordings, self.test_share)

    def read_recording(self, path: Path | str) -> Recording:
        """Read one file under these settings, wherever it lies and whether labelled or not.

        Without labels, a continuous recording has no onsets, and epochs have the label "".
        Without `events`, the labels are the events' own names.
        """
        path = Path(path).expanduser().absolute()
        events = None
        if self.event_file:
            events = event_file_of(path, self.event_file, fields_of(path, self.pattern), self.path)
        with blaming(path.name):
            content = read_content(path, self, events)
            recording, ignored = to_recording(content, path.name, self)
        return _noted(recording, _ignored_note(ignored))

    @cached_property
    def _layout(self) -> _Layout:
        entries, notes = discover(
            self.path,
            self.pattern,
            self.task,
            self.event_file,
            self._subjects_in,
            bool(self.reader),
        )
        by_subject: dict[str, list[StudyFile]] = {}
        for entry in entries:
            by_subject.setdefault(entry.subject, []).append(entry)
        return _Layout(by_subject, notes)

    @cached_property
    def _side_files(self) -> dict[Path, list[Path]]:
        """The small files, other than code, that lie beside the recordings in each folder."""
        recordings = {entry.path for entry in self._layout.all_entries()}
        return {
            folder: [
                file
                for file in sorted(set(folder.glob("[!.]*")) - recordings)
                if file.is_file() and file.suffix not in (".py", ".ipynb", ".yaml", ".log")
                if file.stat().st_size <= SIDE_FILE_BYTES
            ]
            for folder in {path.parent for path in recordings}
        }

    @cached_property
    def _last_shared(self) -> dict[tuple[Path, str], Content]:
        """The file of several subjects that was read last, so that it is not read for each.

        Copies from `given` share it, so the key has the channels that the preprocessing names.
        """
        return {}

    def _subjects_in(self, entry: StudyFile) -> list[str]:
        if not (self.subject_column or self._may_hold_subjects(entry)):
            return []
        with blaming(entry.name):
            content = self._content(replace(entry, is_shared=True))
            if self.subject_column and "subject" not in content.groups:
                raise MibenchError(
                    "dataset.subject_column needs a table, or epochs in arrays. Take the subject "
                    "from the name with dataset.pattern instead."
                )
        return natural_order(map(str, set(content.groups.get("subject", ()))))

    def _may_hold_subjects(self, entry: StudyFile) -> bool:
        if self.subject_column is False or self.reader:
            return False
        with suppress(MibenchError), blaming(entry.name):  # a fault is told when the file is read
            if suffix_of(entry.path) in TABLE_SUFFIXES:
                from mibench.data.files._readers import csv

                return csv.may_hold_subjects(entry.path, self)
            if suffix_of(entry.path) in ARRAY_SUFFIXES:
                from mibench.data.files._readers import arrays

                return arrays.may_hold_subjects(entry.path)
        return False

    def _content(self, entry: StudyFile) -> Content:
        key = entry.path, repr((self._steps.channels, self._steps.exclude))
        if key in self._last_shared:
            return self._last_shared[key]
        content = read_content(entry.path, self, entry.event_file)
        if entry.label is not None:
            label_whole(content, entry.label)
        if not entry.is_shared:
            check_one_subject(content)
        elif "subject" in content.groups:
            self._last_shared.clear()
            self._last_shared[key] = content
        return content

    def _test_sessions(
        self, subject: str, sessions: list[str], known: list[str]
    ) -> tuple[list[str], list[str]]:
        """The sessions of the test part, and notes on them."""
        if not self.test_sessions:
            return sessions[-1:], [Note("last_session", session=sessions[-1])]
        known = list(dict.fromkeys(known))
        tested = match_names(self.test_sessions, known, "dataset.test_sessions")
        if set(tested) & set(sessions):
            return tested, []
        return tested, [Note("no_test_part", subject=subject)]

    def _read_subject(self, subject: str) -> Iterator[tuple[StudyFile, Place, Recording]]:
        entries = self._layout.entries[subject]
        found, ignored = Counter[str](), Counter[str]()
        hints: list[str] = []
        is_ordered = has_known_order(entries)
        for entry in entries:
            parts = self._read_entry(entry, found, ignored, hints)
            for place, recording in parts:
                notes = [*self._layout.notes, *recording.notes]
                ordered = is_ordered and recording.ordered
                if not ordered:
                    notes.append(_ORDER_NOTE)
                if not recording.labels:
                    notes.append(f"{recording.name} gives no trial: it has none of dataset.events.")
                if entry is entries[-1] and recording is parts[-1][1]:
                    notes += _ignored_note(ignored) + self._check_events(found, entries, max(hints))
                noted = replace(recording, notes=notes, ordered=ordered)
                yield entry, place, _placed(noted, entry, place)

    def _read_entry(
        self, entry: StudyFile, found: Counter[str], ignored: Counter[str], hints: list[str]
    ) -> list[tuple[Place, Recording]]:
        """A subject's parts of one file. Adds its events to `found`, `ignored` and `hints`."""
        recordings, unlabelled = [], []
        with self._naming_neighbours(entry.path), blaming(entry.name):
            content = self._content(entry)
            self._check_labelled(content, entry.subject)
            hints.append(content.event_hint if entry.label is None else "")
            faults = [f"{entry.name}: {fault}" for fault in content.faults]  # once for all parts
            content = replace(content, notes=content.notes + faults, faults=[])
            parts = list(
                divide(content, entry.subject if entry.is_shared else None, content.rate(self))
            )
            for place, part in parts:
                where = ", ".join(f"{group} {name}" for group, name in place.items())
                name = f"{entry.name} ({where})" if where else entry.name
                if not any(part.labels) and any(any(other.labels) for _, other in parts):
                    unlabelled.append(where)
                    continue
                recording, unused = to_recording(part, name, self)
                recordings.append((place, recording))
                found.update(part.labels)
                found.update(part.aliases[code] for code in part.labels if code in part.aliases)
                ignored.update(unused)
        if not any(place.get("part") == "test" for place, _ in recordings):
            for place, _ in recordings:
                place.pop("part", None)
        if unlabelled:
            place, first = recordings[0]
            note = f"Parts of files that have no labels are left out: {'; '.join(unlabelled)}."
            recordings[0] = place, _noted(first, [note])
        return recordings

    @contextmanager
    def _naming_neighbours(self, path: Path) -> Iterator[None]:
        """Add to an error that the file may be no recording, if far larger ones lie beside it."""
        try:
            yield
        except MibenchError as error:
            is_chosen = self.reader or self.pattern or path == self.path
            if is_chosen or not path.is_file() or suffix_of(path) not in _LISTS:
                raise
            beside = sorted(filter(Path.is_file, path.parent.glob("[!.]*")))
            larger = [file for file in beside if file.stat().st_size > 10 * path.stat().st_size]
            if not larger:
                raise
            raise MibenchError(
                f"{error} This file may also not be a recording, because "
                f"{shortened([file.name for file in larger], 3)} next to it is far larger. In that "
                "case, name the recordings with dataset.pattern, and their events or labels with "
                "dataset.event_file."
                + (
                    ""
                    if all(map(is_recording, larger)) or OWN_READER in str(error)
                    else f" {OWN_READER}"
                )
            ) from error

    def _check_labelled(self, content: Content, subject: str) -> None:
        """Refuse a file whose classes are not known."""
        # A recording without events may be one of rest, beside others that have them.
        is_alone = len(self._layout.entries[subject]) == 1 and not content.label_source
        if not any(content.labels) and (content.is_epochs or is_alone or not self.events):
            hints = choices("labels", content.label_hints[:6])
            raise MibenchError(
                "It has no labels or events. Name their variable, column or channel with "
                f"{hints or 'dataset.labels'}, or their file with dataset.event_file, or take the "
                "class from the file's name with {label} in dataset.pattern."
            )
        # A block labelled 0 may be a class or a pause.
        are_blocks = content.lengths is not None and "0" not in content.labels
        if not (self.events or content.is_epochs or content.are_classes or are_blocks):
            counts = Counter(content.labels)
            raise MibenchError(
                f"Its events are {listing(counts)}. Say which of them mark each class, as in "
                f"{example(counts)}.{encoding_advice(counts)}"
            )

    def _check_events(self, found: Counter[str], entries: list[StudyFile], hint: str) -> list[str]:
        """Refuse a class that a subject lacks altogether, and note other events that are absent."""
        if hint and not self.events and len(found) == 1:
            raise MibenchError(
                f"Every epoch of subject {entries[0].subject} has the event {next(iter(found))}, "
                f"so there is nothing to decode.{hint}"
            )
        notes = []
        for name, events in (self.events or {}).items():
            absent = [event for event in events if not is_among(event, found)]
            if absent == events:
                files = f"{entries[0].name}, ..." if len(entries) > 1 else entries[0].name
                raise MibenchError(
                    f"No file of subject {entries[0].subject} ({files}) has the event "
                    f"{' or '.join(events)} of the class {name}. The events found are "
                    f"{listing(found)}.{hint} {'Otherwise, correct' if hint else 'Correct'} "
                    "dataset.events, dataset.labels or dataset.event_file, "
                    "or leave the subject out with 'subjects=[...]'."
                    f"{encoding_advice([*found, *events])}"
                )
            notes += [f"Some subjects have no event {event} (class {name})." for event in absent]
        return notes


def _placed(recording: Recording, entry: StudyFile, place: Place) -> Recording:
    """The recording with the session and run of its file's name, and of its part of that file."""
    session = [entry.session, place.get("session", "0")]
    run = [entry.run, place.get("part", "0"), place.get("run", "0")]
    return replace(
        recording,
        session="-".join(name for name in session if name != "0") or "0",
        run="-".join(name for name in run if name != "0") or "0",
        is_test=place.get("part") == "test",
    )


def _noted(recording: Recording, notes: list[str]) -> Recording:
    return replace(recording, notes=[*recording.notes, *notes])


def _ignored_note(ignored: Counter[str]) -> list[str]:
    note = f"Events without a class in dataset.events are ignored: {listing(ignored)}."
    return [note] if ignored else []


def split_in_time(recordings: list[Recording], share: float) -> list[Recording]:
    """Mark the last `share` of the trials as the test part; of each class, if they are sorted."""
    labels = np.array([label for recording in recordings for label in recording.labels])
    if not len(labels):
        return recordings
    classes = np.unique(labels)
    if sorted_by_class(labels) or len(changes(labels)) == len(classes):
        groups = [np.flatnonzero(labels == name) for name in classes]
        note = Note("last_of_each_class", percent=round(100 * share))
    else:
        groups = [np.arange(len(labels))]
        is_ordered = all(recording.ordered for recording in recordings)
        order = "in time" if is_ordered else "by position"
        note = Note("last_trials", order=order, percent=round(100 * share))
    is_test = np.zeros(len(labels), dtype=bool)
    for group in groups:
        is_test[group[-max(round(share * len(group)), 1) :]] = True
    ends = np.cumsum([len(recording.labels) for recording in recordings])
    return [
        replace(recording, is_test=marks, notes=[*recording.notes, note])
        for recording, marks in zip(recordings, np.split(is_test, ends[:-1]), strict=True)
    ]
