"""The test part of a subject who has only one session."""

from dataclasses import replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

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
        note = (
            f"With one session whose trials are sorted by class, the test part is the last "
            f"{share:.0%} of each class (dataset.test_share). If the classes were also recorded "
            "one after the other, drift alone can tell them apart."
        )
    else:
        groups = [np.arange(len(labels))]
        is_ordered = all(recording.ordered for recording in recordings)
        note = (
            f"With one session, the split is {'in time' if is_ordered else 'by position'}: the "
            f"test part is the last {share:.0%} of the trials in stored order (dataset.test_share)."
        )
    is_test = np.zeros(len(labels), dtype=bool)
    for group in groups:
        is_test[group[-max(round(share * len(group)), 1) :]] = True
    ends = np.cumsum([len(recording.labels) for recording in recordings])
    return [
        _without_overlap(replace(recording, is_test=marks, notes=[*recording.notes, note]))
        for recording, marks in zip(recordings, np.split(is_test, ends[:-1]), strict=True)
    ]


def _without_overlap(recording: Recording) -> Recording:
    """Drop the training epochs that run into the first test epoch after them.

    Windows of a continuous recording get the same care when they are cut.
    """
    if recording.onsets is not None:
        return recording
    is_test, signals = np.asarray(recording.is_test), recording.signals
    keep = np.ones(len(signals), dtype=bool)
    for first in np.flatnonzero(is_test[1:] & ~is_test[:-1]) + 1:
        for index in np.flatnonzero(~is_test[:first])[::-1]:
            if not _runs_into(signals[index], signals[first]):
                break
            keep[index] = False
    if keep.all():
        return recording
    note = (
        f"{recording.name}: its epochs overlap. Those of the training part that share samples "
        f"with the test part are dropped ({np.sum(~keep)})."
    )
    return replace(
        recording,
        signals=signals[keep],
        labels=np.array(recording.labels)[keep].tolist(),
        is_test=is_test[keep],
        rejected=np.broadcast_to(recording.rejected, len(keep))[keep],
        positions=None if recording.positions is None else recording.positions[keep],
        notes=[*recording.notes, note],
    )


def _runs_into(earlier: np.ndarray, later: np.ndarray) -> bool:
    """Whether the first samples of `later` occur in `earlier`, baselines aside."""
    head = np.diff(later[:, :9])
    stretches = sliding_window_view(np.diff(earlier), head.shape[-1], axis=-1)
    distances = np.abs(stretches - head[:, None]).mean(axis=(0, 2))
    return bool(distances.min() < 0.01 * np.abs(head).mean())
