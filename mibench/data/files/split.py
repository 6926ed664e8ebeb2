"""The test part of a subject who has only one session."""

from dataclasses import replace

import numpy as np

from mibench._notes import Note
from mibench.data.files.events import changes
from mibench.data.source import Recording
from mibench.data.trials import sorted_by_class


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
