"""The source behind `dataset=files`."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import ClassVar

from mibench.data.files.content import Content, Names, Reading
from mibench.data.files.events import example, is_among, listing
from mibench.data.files.layout import Entry, discover, files_read
from mibench.data.files.reader import blaming, label_whole, read_content, to_recording
from mibench.data.files.split import split_in_time
from mibench.data.source import Recording, Source, match_names
from mibench.errors import MibenchError
from mibench.settings import Share, UserPath


class Files(Source, Reading):
    """The recordings under `path`; conf/dataset/files.yaml describes each setting."""

    incidental: ClassVar[set[str]] = Source.incidental | {"max_gb"}

    path: UserPath
    pattern: str | None = None
    task: str | None = None
    test_sessions: Names | None = None
    test_share: Share = 0.2

    def subjects(self) -> list[str]:
        return list(self._layout[0])

    def class_names(self) -> list[str] | None:
        return list(self.events) if self.events else None

    def files(self, subject: str) -> list[Path]:
        entries = self._layout[0][subject]
        return list(dict.fromkeys(file for entry in entries for file in files_read(entry.path)))

    def recordings(self, subject: str) -> Iterator[Recording]:
        sessions = list(dict.fromkeys(entry.session for entry in self._layout[0][subject]))
        if self.test_sessions:
            every = [entry.session for entries in self._layout[0].values() for entry in entries]
            known = list(dict.fromkeys(every))
            tested = match_names(self.test_sessions, known, "dataset.test_sessions")
            notes = []
            if not set(tested) & set(sessions):
                notes = [f"Subject {subject} has none of dataset.test_sessions: no test part."]
        elif len(sessions) > 1:
            tested = sessions[-1:]
            notes = [f"The test part is the last session, {tested[0]} (dataset.test_sessions)."]
        else:
            yield from split_in_time(list(self._read_subject(subject)), self.test_share)
            return
        for each in self._read_subject(subject):
            yield replace(each, is_test=each.session in tested, notes=[*notes, *each.notes])

    def read_recording(self, path: Path | str) -> Recording:
        """Read one file under these settings, wherever it lies and whether labelled or not.

        Without labels, a continuous recording has no onsets, and epochs have the label "".
        Without `events`, the labels are the events' own names.
        """
        path = Path(path).expanduser().absolute()
        with blaming(path.name):
            recording, ignored = to_recording(read_content(path, self), path.name, self)
        return replace(recording, notes=[*recording.notes, *_ignored_note(ignored)])

    @cached_property
    def _layout(self) -> tuple[dict[str, list[Entry]], list[str]]:
        """Each subject's files, and notes on them."""
        entries, notes = discover(self.path, self.pattern, self.task)
        by_subject: dict[str, list[Entry]] = {}
        for entry in entries:
            by_subject.setdefault(entry.subject, []).append(entry)
        return by_subject, notes

    def _read_subject(self, subject: str) -> Iterator[Recording]:
        entries = self._layout[0][subject]
        found, ignored = Counter[str](), Counter[str]()
        for entry in entries:
            with blaming(entry.name):
                content = read_content(entry.path, self)
                if entry.label is not None:
                    label_whole(content, entry.label)
                self._check_labelled(content)
                recording, unused = to_recording(content, entry.name, self)
            found.update(content.labels)
            ignored += unused
            del content  # or the file would be in memory twice while its trials are cut
            notes = [*self._layout[1], *recording.notes]
            if not recording.labels:
                notes.append(f"{entry.name} gives no trial: it has none of dataset.events.")
            if entry is entries[-1]:
                notes += _ignored_note(ignored) + self._check_events(found, entries)
            yield replace(recording, session=entry.session, run=entry.run, notes=notes)

    def _check_labelled(self, content: Content) -> None:
        """Refuse a file whose classes are not known."""
        if not any(content.labels) and (content.is_epochs or not self.events):
            raise MibenchError(
                "It has no labels or events. Name their variable, column or channel with "
                "dataset.labels, or take the class from the file's name with {label} in "
                "dataset.pattern."
            )
        # A block labelled 0 may be a class or a pause.
        are_classes = content.is_epochs or (
            content.lengths is not None and "0" not in content.labels
        )
        if not (self.events or are_classes):
            counts = Counter(content.labels)
            raise MibenchError(
                f"Its events are {listing(counts)}. Say which of them mark each class, as in "
                f"{example(counts)}."
            )

    def _check_events(self, found: Counter[str], entries: list[Entry]) -> list[str]:
        """Refuse a class that a subject lacks altogether, and note other events that are absent."""
        notes = []
        for name, events in (self.events or {}).items():
            absent = [event for event in events if not is_among(event, found)]
            if absent == events:
                raise MibenchError(
                    f"No file of subject {entries[0].subject} ({entries[0].name}"
                    f"{', ...' * (len(entries) > 1)}) has the event {' or '.join(events)} of the "
                    f"class {name}. The events found are {listing(found)}. Correct dataset.events "
                    "or dataset.labels, or leave the subject out with subjects=[...]."
                )
            notes += [f"Some subjects have no event {event} (class {name})." for event in absent]
        return notes


def _ignored_note(ignored: Counter[str]) -> list[str]:
    note = f"Events without a class in dataset.events are ignored: {listing(ignored)}."
    return [note] if ignored else []
