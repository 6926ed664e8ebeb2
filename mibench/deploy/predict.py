"""A decoder applied to the recordings of one session."""

from dataclasses import replace

import numpy as np
import pandas as pd

from mibench.data.channels import canonical
from mibench.data.epoching import Windows, cut_trials
from mibench.data.identity import landmark_signs, recordings_of, trial_names
from mibench.data.source import Recording
from mibench.decoder import Decoder
from mibench.errors import MibenchError

DEFAULT_STEP = 0.5


def predict_recordings(
    decoder: Decoder, recordings: list[Recording], step: float | None = None
) -> tuple[pd.DataFrame, list[str]]:
    """A row for each event, or for a window every `step` seconds; and notes for the user."""
    steps = decoder.preprocess.model_copy(update={"bad_trials": "drop"})
    tables, blocks = [], []
    notes: list[str] = []
    for recording in recordings:
        notes += recording.notes
        slides = bool(step) or not len(recording.labels)
        if slides:
            recording = _sliding(recording, decoder, step or DEFAULT_STEP)
        _check_channels(decoder, recording)
        cut = cut_trials(recording, decoder.ch_names, steps, apart=not slides)
        table = pd.DataFrame({"file": recording.name, "trial": cut.kept})
        if recording.onsets is not None:
            table["time"] = recording.onsets[cut.kept] / recording.sfreq
            table["start"] = table["time"] + steps.tmin
            table["end"] = table["start"] + decoder.duration
        if any(recording.labels):
            table["label"] = np.asarray(recording.labels)[cut.kept]
        tables.append(table.round(6))
        blocks.append(cut.signals)
        notes += cut.notes
        if not slides and _was_learned(decoder, recording, cut.kept):
            notes.append(f"The decoder learned from {recording.name}, so its score is in-sample.")
    probabilities = decoder.score_trials(decoder.align(np.concatenate(blocks)))
    table = pd.concat(tables, ignore_index=True)
    table["predicted"] = np.array(decoder.classes)[probabilities.argmax(axis=1)]
    table[[f"p_{name}" for name in decoder.classes]] = probabilities
    if steps.aligned:
        notes.append("This decoder aligns to the trials that it is given: give it a whole session.")
    if decoder.provenance.get("simulated"):
        notes.append("This decoder was trained on simulated data.")
    if "label" in table:
        notes += _judge(table.dropna(subset="label"), decoder.classes)
    return table, list(dict.fromkeys(notes))


def _was_learned(decoder: Decoder, recording: Recording, kept: np.ndarray) -> bool:
    landmarks = Windows.of(recording, decoder.ch_names, decoder.preprocess).landmarks(kept)
    signs = recordings_of(np.array(trial_names(recording))) | landmark_signs(landmarks[:, 0])
    return not signs.isdisjoint(decoder.provenance.get("seen", []))


def _check_channels(decoder: Decoder, recording: Recording) -> None:
    known = {canonical(name) for name in recording.ch_names}
    if missing := [name for name in decoder.ch_names if canonical(name) not in known]:
        raise MibenchError(
            f"The decoder needs the channel {', '.join(missing)}, and {recording.name} has "
            f"{', '.join(recording.ch_names)}. If they only have other names, give every "
            "channel's name, in the file's order, with dataset.ch_names=[...]."
        )


def _judge(table: pd.DataFrame, classes: list[str]) -> list[str]:
    """The score on the labelled trials, and an objection to labels that the decoder lacks."""
    notes, known = [], table[table["label"].isin(classes)]
    if unknown := sorted(set(table["label"]) - set(classes)):
        example = ",".join(f"{name}:EVENT" for name in classes)
        notes.append(
            f"The decoder knows the classes {', '.join(classes)}, not {', '.join(unknown)}, so "
            f"{len(table) - len(known)} of {len(table)} trials cannot be scored. Give each of its "
            f"classes the file's own event, as in 'dataset.events={{{example}}}'."
        )
    if len(known):
        n_right = (known["label"] == known["predicted"]).sum()
        notes.append(f"Accuracy {n_right / len(known):.1%}: {n_right} of {len(known)} trials.")
    return notes


def _sliding(recording: Recording, decoder: Decoder, step: float) -> Recording:
    if recording.onsets is None:
        raise MibenchError(
            f"{recording.name} holds epochs, along which no window slides. Omit --step."
        )
    last = recording.signals.shape[-1] - round(decoder.duration * recording.sfreq)
    if last < 0:
        raise MibenchError(
            f"{recording.name} is shorter than the decoder's window of {decoder.duration:g} s. "
            "Check dataset.sfreq, or give a longer recording."
        )
    stride = max(step * recording.sfreq, 1)
    starts = np.round(np.arange(0, last + 1e-6, stride)).astype(int)
    onsets = starts - round(decoder.preprocess.tmin * recording.sfreq)
    return replace(
        recording, onsets=onsets, labels=[""] * len(onsets), is_test=False, rejected=False
    )
