"""A decoder applied to the recordings of one session."""

from dataclasses import replace

import numpy as np
import pandas as pd

from mibench.data.align import FEWEST_TO_ALIGN
from mibench.data.channels import pick_needed
from mibench.data.epoching import Windows, cut_trials, sliding
from mibench.data.identity import has_learned, trial_names
from mibench.data.source import Recording
from mibench.data.stream import NO_OUTPUT, AlignBy, Prediction
from mibench.data.trials import sorted_by_class
from mibench.decoder import ADAPTED, Decoder, likeliest
from mibench.errors import MibenchError

DEFAULT_STEP = 0.5
PIECE = 4096  # samples pushed at a time, so that a long recording is never copied whole


def predict_recordings(
    decoder: Decoder, recordings: list[Recording], step: float | None = None, online: bool = False
) -> tuple[pd.DataFrame, list[str]]:
    """A row for each event, or for a window every `step` seconds; and notes for the user.

    `online`, no row depends on a sample after its window.
    """
    table, notes = predict_table(decoder, recordings, step, online)
    if online:
        notes += decoder.online_notes()
    elif decoder.adapts:
        notes.append(
            "This decoder adapts to the trials that it is given: give it one whole session. For "
            f"fewer than {FEWEST_TO_ALIGN} it uses the statistics of its training trials."
        )
    elif decoder.preprocess.aligned:
        notes.append("This decoder aligns to the trials that it is given: give it a whole session.")
    if depends_on_batch(decoder) and not decoder.adapts:
        notes.append("This decoder's output for a trial depends on the other trials that it gets.")
    return table, notes + _judge(table, decoder.classes)


def depends_on_batch(decoder: Decoder) -> bool:
    """Whether a trial's output depends on the other trials."""
    return decoder.adapts or ADAPTED in decoder.provenance.get("marks", [])


def predict_table(
    decoder: Decoder, recordings: list[Recording], step: float | None = None, online: bool = False
) -> tuple[pd.DataFrame, list[str]]:
    """`predict_recordings` with only the notes on the data."""
    steps = decoder.preprocess.model_copy(update={"bad_trials": "drop"})
    slides = [bool(step) or not len(recording.labels) for recording in recordings]
    tables, blocks = [], []
    notes: list[str] = []
    for recording, slide in zip(recordings, slides, strict=True):
        notes += recording.notes
        if slide and recording.onsets is None:
            raise MibenchError(
                f"{recording.name} holds epochs, and a sliding window needs a continuous "
                "recording. Leave out --step."
            )
        if slide:
            recording = sliding(recording, steps, step or DEFAULT_STEP)
        pick_needed(decoder.ch_names, recording.ch_names, recording.name, "dataset.ch_names=[...]")
        cut = cut_trials(recording, decoder.ch_names, steps, apart=not slide, then=decoder.chain)
        tables.append(_describe(decoder, recording, cut.kept))
        blocks.append(cut.signals)
        notes += cut.notes + decoder.scale_notes(cut.signals)
        if not slide and was_learned(decoder, recording, cut.kept):
            notes.append(f"The decoder was trained on {recording.name}, so its score is in-sample.")
    if not online:
        probabilities = decoder.score_trials(decoder.align(np.concatenate(blocks)))
    elif not any(slides):
        probabilities = decoder.score_online(np.concatenate(blocks))
    elif all(slides):
        streamed = stream_recordings(decoder, recordings, step or DEFAULT_STEP, "signal")
        windows = (each for found in streamed for each in found if each.cue is None)
        rows = (each for each in windows if each.fault in ("", NO_OUTPUT))
        probabilities = np.array([each.probabilities for each in rows])
    else:
        raise MibenchError(
            "Only some of the recordings have events, but a running alignment uses either the "
            "trials at the events or the whole signal. Give --step, or leave out the recordings "
            "without events."
        )
    table = pd.concat(tables, ignore_index=True)
    table["predicted"] = np.array(decoder.classes)[likeliest(probabilities)]
    table[[f"p_{name}" for name in decoder.classes]] = probabilities
    if decoder.provenance.get("simulated"):
        notes.append("This decoder was trained on simulated data.")
    labels = table["label"].dropna().to_numpy() if "label" in table else np.empty(0)
    if online and steps.aligned and sorted_by_class(labels):
        notes.append("The trials are sorted by class, which biases a running alignment.")
    return table, list(dict.fromkeys(notes))


def stream_recordings(
    decoder: Decoder, recordings: list[Recording], step: float, align_by: AlignBy
) -> list[list[Prediction]]:
    """What a stream predicts along each continuous recording, and at its cues.

    The alignment runs on from one recording into the next.
    """
    found = []
    for recording in recordings:
        assert recording.onsets is not None
        # A window that ends before the first sample has passed when the stream begins.
        times = recording.onsets / recording.sfreq
        cues = times[Windows.of(recording, decoder.ch_names, decoder.preprocess).ends > 0]
        stream = decoder.stream(recording.sfreq, recording.ch_names, step, cues, align_by)
        starts = range(0, recording.signals.shape[1], PIECE)
        pieces = (recording.signals[:, start : start + PIECE] for start in starts)
        found.append([each for piece in pieces for each in stream.push(piece)])
        decoder = replace(decoder, reference=stream.reference)
    return found


def _describe(decoder: Decoder, recording: Recording, kept: np.ndarray) -> pd.DataFrame:
    table = pd.DataFrame({"file": recording.name, "trial": kept})
    if recording.onsets is not None:
        table["time"] = recording.onsets[kept] / recording.sfreq
        table["start"] = table["time"] + decoder.preprocess.tmin
        table["end"] = table["start"] + decoder.duration
    if any(recording.labels):
        table["label"] = np.asarray(recording.labels)[kept]
    return table.round(6)


def was_learned(decoder: Decoder, recording: Recording, kept: np.ndarray) -> bool:
    """Whether the decoder was trained on this recording, going by its trials `kept`."""
    picked = decoder.chain.picked if decoder.chain else decoder.ch_names
    landmarks = Windows.of(recording, picked, decoder.preprocess).landmarks(kept)
    signs, names = set(decoder.provenance.get("seen", [])), np.array(trial_names(recording))
    return has_learned(signs, decoder.fingerprints, landmarks[:, 0], names)


def _judge(table: pd.DataFrame, classes: list[str]) -> list[str]:
    """The score on the labelled trials, and an objection to labels that the decoder lacks."""
    if "label" not in table:
        return []
    table = table.dropna(subset="label")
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
