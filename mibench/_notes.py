"""Notes and marks that code acts on. Each has a kind and fields, and is worded only here.

A mark stands beside every score of its run. Any other note is plain text, which is only shown.
"""

import re
from collections.abc import Iterable
from typing import Any, Self

MARKS = {
    "simulated": "simulated data",
    "pretrained_on_simulated": "pre-trained on simulated data",
    "aligned": "aligned on unlabelled test data",
    "aligned_online": "aligned on unlabelled test data, online",
    "adapted": "adapted to unlabelled test data",
    "trained_on_unlabelled": "trained on unlabelled test signals",
    "test_rejected": "rejected test trials are not scored",
    "in_sample": "in-sample: the weights were trained on this dataset",
    "unknown_weights": "weights trained on unknown data",
    "partly_known_weights": "the check that the weights saw no test trial is incomplete",
    "may_ring": "drift or mains may have leaked into the band",
    "outdated_trials": "trials prepared before {correction}",
    "superseded": "superseded: {reason}",
    "incomplete": "incomplete: {n_done} of {n_planned} folds",
}
# They say how a dataset's test part was chosen, and so concern only protocols that score it.
TEST_PART = {
    "named_test_part": "The test part is the one that the files name.",
    "last_session": "The test part is the last session, {session} (dataset.test_sessions).",
    "no_test_part": (
        "Subject {subject} has none of the sessions in dataset.test_sessions, and therefore has no "
        "test part."
    ),
    "last_of_each_class": (
        "With one session whose trials are sorted by class, the test part is the last {percent}% "
        "of each class (dataset.test_share). If the classes were also recorded one after the "
        "other, a model could separate them by drift alone."
    ),
    "last_trials": "With one session, the split is {order}: the test part is the last {percent}% "
    "of the trials in stored order (dataset.test_share).",
    "public_test_part": "{dataset}: the test part is {rule}.",
}
_WORDS = MARKS | TEST_PART
Kinds = dict[str, list[Any]]  # as stored: the kind and the fields of each text that has them


class Note(str):
    """The words of a note, which also know its `kind` and `fields`."""

    kind: str
    fields: dict[str, Any]

    def __new__(cls, kind: str, **fields: Any) -> Self:
        note = super().__new__(cls, _WORDS[kind].format(**fields))
        note.kind, note.fields = kind, fields
        return note

    def __getnewargs_ex__(self) -> tuple[tuple[str], dict[str, Any]]:
        return (self.kind,), self.fields


def of_kind(notes: Iterable[str], *kinds: str) -> list[Note]:
    return [note for note in notes if isinstance(note, Note) and note.kind in kinds]


def kinds_of(notes: Iterable[str]) -> Kinds:
    """What to store beside the texts of `notes`, for `restored`."""
    return {str(note): [note.kind, note.fields] for note in notes if isinstance(note, Note)}


def restored(texts: Iterable[str], kinds: Kinds | None) -> list[str]:
    """Stored notes, in today's words. A file of release 0.2 or earlier has no `kinds`."""
    found = [
        (text, _kind_in_release_2(text) if kinds is None else kinds.get(text)) for text in texts
    ]
    return [
        Note(each[0], **each[1]) if each and each[0] in _WORDS else text for text, each in found
    ]


# What those releases wrote. These patterns stay as they are when a note is reworded.
_RELEASE_2 = {
    "simulated": "simulated data",
    "aligned": "aligned on unlabelled test data",
    "aligned_online": "aligned on unlabelled test data, online",
    "test_rejected": "rejected test trials are not scored",
    "named_test_part": r"The test part is the one that the files name\.",
    "last_session": r"The test part is the last session, (?P<session>.*) \(dataset\..*",
    "no_test_part": r"Subject (?P<subject>.*) has none of dataset\.test_sessions: .*",
    "last_of_each_class": r"With one session whose .* the last (?P<percent>\d+)% .*",
    "last_trials": r"With one session, the split is (?P<order>.*): .* last (?P<percent>\d+)% .*",
    "public_test_part": r"(?P<dataset>.*): the test part is (?P<rule>.*)\.",
}


def _kind_in_release_2(text: str) -> list[Any] | None:
    matches = ((kind, re.fullmatch(pattern, text)) for kind, pattern in _RELEASE_2.items())
    return next(([kind, match.groupdict()] for kind, match in matches if match), None)
