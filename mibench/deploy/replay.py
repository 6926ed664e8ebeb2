"""A session's recordings played through a stream, and scored as if they had been live."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from mibench.data.align import FEWEST_TO_ALIGN
from mibench.data.source import Recording
from mibench.data.stream import AlignBy, Prediction
from mibench.decoder import Decoder
from mibench.deploy.measures import Course, Rule, accuracy_curve, summarise
from mibench.deploy.predict import predict_table, stream_recordings, was_learned
from mibench.errors import MibenchError

MARGIN = 1.0  # seconds of the accuracy curve before and after a trial


@dataclass(frozen=True)
class Replay:
    courses: list[Course]  # one a recording
    predictions: pd.DataFrame  # every window
    curve: pd.DataFrame  # accuracy against time from the cue
    summary: dict[str, float]
    window_end: float  # of the decoder, in seconds from the cue
    notes: list[str]
    marks: list[str]  # what must be said wherever the scores are shown

    @property
    def decisions(self) -> pd.DataFrame:
        return pd.concat([course.decisions() for course in self.courses], ignore_index=True)


def replay(
    decoder: Decoder, recordings: list[Recording], rule: Rule, align_by: AlignBy = "signal"
) -> Replay:
    _check(decoder, recordings, rule)
    online, notes = predict_table(decoder, recordings, online=True)
    notes += decoder.online_notes()
    if unknown := sorted(set(online["label"]) - set(decoder.classes)):
        notes.append(f"The decoder has no class {', '.join(unknown)}: that is time between trials.")
    streamed = stream_recordings(decoder, recordings, rule.step, align_by)
    pairs = list(zip(recordings, streamed, strict=True))
    courses = [_course(decoder, recording, found, rule) for recording, found in pairs]
    table = pd.concat([_table(decoder, *pair) for pair in pairs], ignore_index=True)
    if n_unusable := sum(int((~course.usable).sum()) for course in courses):
        notes.append(f"{n_unusable} windows hold NaN or a flat channel, and predict nothing.")

    can_align = len(online) >= FEWEST_TO_ALIGN or not decoder.preprocess.aligned
    offline = predict_table(decoder, recordings)[0] if can_align else online[:0]
    summary = {
        "accuracy_offline": _accuracy(offline, decoder),
        "accuracy_online": _accuracy(online, decoder),
        "accuracy_stream": _accuracy(table[table["predicted"] != ""], decoder),
        **summarise(courses),
    }
    tmin = decoder.preprocess.tmin
    first, last = min(tmin, 0) - MARGIN, max(tmin + decoder.duration, rule.limit) + MARGIN
    offsets = rule.step * np.arange(round(first / rule.step), round(last / rule.step) + 1)
    curve = accuracy_curve(courses, offsets.round(6))

    marks = ["trained on simulated data"] if decoder.provenance.get("simulated") else []
    kept = (online["trial"][online["file"] == each.name].to_numpy() for each in recordings)
    if any(was_learned(decoder, *pair) for pair in zip(recordings, kept, strict=True)):
        marks.append("in-sample: the decoder learned from this recording")
    return Replay(courses, table, curve, summary, tmin + decoder.duration, notes, marks)


def _check(decoder: Decoder, recordings: list[Recording], rule: Rule) -> None:
    classes = decoder.classes
    if rule.rest not in (None, *classes):
        raise MibenchError(f"--rest {rule.rest} is no class. Choose from {', '.join(classes)}.")
    for recording in recordings:
        if recording.onsets is None:
            raise MibenchError(
                f"{recording.name} holds epochs, and a replay needs the signal between them. Give "
                "a continuous recording, or use `mibench predict --online`."
            )
        if not set(recording.labels) & set(classes):
            example = ",".join(f"{name}:EVENT" for name in classes)
            found = ", ".join(sorted(set(recording.labels)))
            raise MibenchError(
                f"{recording.name} has no cue of the decoder's classes. Give each class the file's "
                f"own event, as in 'dataset.events={{{example}}}'. "
                + (f"It has {found}." if found else " ".join(recording.notes))
            )
        if rule.step * recording.sfreq < 1 - 1e-9:
            raise MibenchError(
                f"--step {rule.step:g} is less than a sample of {recording.name}. Give "
                f"{1 / recording.sfreq:g} or more."
            )


def _course(decoder: Decoder, recording: Recording, found: list[Prediction], rule: Rule) -> Course:
    assert recording.onsets is not None
    sliding = [each for each in found if each.cue is None]
    known = np.isin(recording.labels, decoder.classes)
    return Course(
        name=recording.name,
        duration=recording.signals.shape[1] / recording.sfreq,
        classes=decoder.classes,
        times=np.array([each.time for each in sliding]),
        probabilities=np.array([each.probabilities for each in sliding]),
        cues=recording.onsets[known] / recording.sfreq,
        labels=np.asarray(recording.labels)[known],
        rule=rule,
    )


def _table(decoder: Decoder, recording: Recording, found: list[Prediction]) -> pd.DataFrame:
    assert recording.onsets is not None
    labels: dict[int, list[str]] = {}
    for onset, label in zip(recording.onsets, recording.labels, strict=True):
        labels.setdefault(onset, []).append(label)
    rows = (
        {
            "file": recording.name,
            "end": round(each.time, 6),
            "cue": np.nan if each.cue is None else round(each.cue, 6),
            "label": "" if each.cue is None else labels[round(each.cue * recording.sfreq)].pop(0),
            "predicted": "" if each.fault else decoder.classes[each.probabilities.argmax()],
        }
        | {f"p_{name}": p for name, p in zip(decoder.classes, each.probabilities, strict=True)}
        for each in found
    )
    return pd.DataFrame(rows)


def _accuracy(table: pd.DataFrame, decoder: Decoder) -> float:
    trials = table[table["label"].isin(decoder.classes)]
    return (trials["label"] == trials["predicted"]).mean()
