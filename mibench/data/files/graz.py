"""The event codes of GDF files, as BCI Competitions III and IV use them."""

import numpy as np

from mibench.data.files.content import Content
from mibench.errors import MibenchError

TRIAL_START, HIDDEN_CUE, REJECTED = "768", "783", "1023"
CUES = ("769", "770", "771", "772")  # left hand, right hand, feet and tongue


def read_cue_codes(content: Content, classes: np.ndarray) -> None:
    """Give the cues of unknown class their codes, from the classes 1 to 4 of all or those cues."""
    labels = np.array(content.labels, dtype=object)
    hidden = np.flatnonzero(labels == HIDDEN_CUE)
    cues = np.flatnonzero(np.isin(labels, (HIDDEN_CUE, *CUES)))
    if len(classes) not in (len(hidden), len(cues)):
        raise MibenchError(
            f"It has {len(cues)} cues, and there are {len(classes)} labels for them. Name the "
            "right file of labels with dataset.event_file."
        )
    codes = {str(number): code for number, code in enumerate(CUES, start=1)}
    for at, name in zip(cues if len(classes) == len(cues) else hidden, classes, strict=True):
        if name and labels[at] == HIDDEN_CUE:
            labels[at] = codes.get(name, str(name))
    content.labels = labels.tolist()


def mark_rejected(content: Content) -> None:
    """Mark the events of each trial that holds the code for a rejected one."""
    if content.is_epochs or not {REJECTED, TRIAL_START} <= set(content.labels):
        return
    labels = np.array(content.labels)
    trials = np.searchsorted(content.onsets[labels == TRIAL_START], content.onsets, side="right")
    content.rejected = np.isin(trials, trials[labels == REJECTED])
