"""The event codes of GDF files, as BCI Competitions III and IV use them."""

import numpy as np

from mibench.data.files.content import Content
from mibench.data.files.names import shortened
from mibench.data.source import natural_order
from mibench.errors import MibenchError

TRIAL_START, HIDDEN_CUE, REJECTED = "768", "783", "1023"
CUES = ("769", "770", "771", "772")  # left hand, right hand, feet and tongue
_CODES = {str(number): code for number, code in enumerate(CUES, start=1)}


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
    names = [str(name) for name in classes]
    _check_numbering(set(names))
    codes = _CODES | {code: code for code in CUES}
    if len(names) == len(cues):
        _check_visible(labels[cues].tolist(), names, codes)
    for at, name in zip(cues if len(names) == len(cues) else hidden, names, strict=True):
        if name and labels[at] == HIDDEN_CUE:
            labels[at] = codes.get(name, name)
    content.labels = labels.tolist()


def _check_numbering(names: set[str]) -> None:
    """Refuse classes that are numbered otherwise than 1 to 4, of which some would be mistaken."""
    others = names - {"", HIDDEN_CUE, *CUES, *_CODES}
    if "0" in others or (others and names & set(_CODES)):
        advice = " (add 1 if they count from 0)" if "0" in others else ""
        raise MibenchError(
            f"The true labels are {shortened(natural_order(names - {''}))}, but the cues 769 to "
            "772 (left hand, right hand, feet, tongue) are the classes 1 to 4. Save the labels as "
            f"those numbers{advice}, or as the cues' codes."
        )


def _check_visible(cues: list[str], names: list[str], codes: dict[str, str]) -> None:
    """Refuse labels that contradict the cues of known class. A word must keep to one code."""
    meanings = dict(codes)
    for number, (cue, name) in enumerate(zip(cues, names, strict=True), start=1):
        if cue == HIDDEN_CUE or name in ("", HIDDEN_CUE):
            continue
        if meanings.setdefault(name, cue) != cue:
            raise MibenchError(
                f"The recording's cue {number} is {cue}, but its true label is {name}, which "
                f"stands for {meanings[name]}. Correct the labels, or name this recording's own "
                "with dataset.event_file."
            )


def mark_rejected(content: Content) -> None:
    """Mark the events of each trial that holds the code for a rejected one."""
    if content.is_epochs or not {REJECTED, TRIAL_START} <= set(content.labels):
        return
    labels = np.array(content.labels)
    trials = np.searchsorted(content.onsets[labels == TRIAL_START], content.onsets, side="right")
    content.rejected = np.isin(trials, trials[labels == REJECTED])
