"""Recordings scored as if live, by the measures of docs/reference/decoders.md."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.special import xlogy

from mibench.data.align import FEWEST_TO_ALIGN
from mibench.data.source import Recording
from mibench.data.stream import AlignBy, Prediction
from mibench.decoder import Decoder
from mibench.deploy.predict import predict_table, stream_recordings, was_learned
from mibench.errors import MibenchError

TICK = 1e-9  # seconds; times that differ by less are equal
MARGIN = 1.0  # seconds of the accuracy curve before and after a trial


@dataclass(frozen=True)
class Rule:
    """When probabilities become a command. Times are seconds."""

    step: float  # between predictions
    threshold: float
    dwell: float  # for which one class must stay at or above the threshold
    limit: float  # after a cue, within which a command answers it
    rest: str | None = None  # a class that means "do nothing"


@dataclass(frozen=True)
class Course:
    """One recording's predictions and trials. Times are seconds from its first sample."""

    name: str
    duration: float
    classes: list[str]
    times: np.ndarray  # (n_predictions,) the end of each window
    probabilities: np.ndarray  # (n_predictions, n_classes); NaN where the signal is unusable
    cues: np.ndarray  # (n_trials,) in rising order
    labels: np.ndarray  # (n_trials,) class names
    rule: Rule

    @cached_property
    def usable(self) -> np.ndarray:
        return np.isfinite(self.probabilities).all(axis=1)

    @cached_property
    def predicted(self) -> np.ndarray:
        """The likeliest class at each time; empty where the signal is unusable."""
        return np.where(self.usable, np.array(self.classes)[self.probabilities.argmax(axis=1)], "")

    @cached_property
    def trial_ends(self) -> np.ndarray:
        return np.minimum(self.cues + self.rule.limit, np.r_[self.cues[1:], np.inf])

    @cached_property
    def trial_at(self) -> np.ndarray:
        """For each prediction, the trial in which it falls, or -1 between trials."""
        last = np.searchsorted(self.cues, self.times - TICK) - 1
        return np.where(self.times <= np.r_[self.trial_ends, 0][last] + TICK, last, -1)

    @cached_property
    def activations(self) -> np.ndarray:
        """The predictions with which a class has been sure for the dwell time. Knows no cue."""
        needed = int(np.ceil(self.rule.dwell / self.rule.step - TICK)) + 1
        sure = np.where(self.probabilities.max(axis=1) >= self.rule.threshold, self.predicted, "")
        starts = np.flatnonzero(np.r_[True, sure[1:] != sure[:-1]])
        lengths = np.diff(starts, append=len(sure))
        return starts[(lengths >= needed) & (sure[starts] != "")] + needed - 1

    @property
    def false_activations(self) -> np.ndarray:
        between = self.activations[self.trial_at[self.activations] < 0]
        return between[self.predicted[between] != (self.rule.rest or "")]

    @property
    def seconds_between_trials(self) -> float:
        return self.rule.step * np.sum(self.usable & (self.trial_at < 0))

    def decisions(self) -> pd.DataFrame:
        """A row for each trial, with its first activation if there is one."""
        trials, first = np.unique(self.trial_at[self.activations], return_index=True)
        trials, deciding = trials[trials >= 0], self.activations[first][trials >= 0]
        decision, seconds = np.full(len(self.cues), "", object), np.full(len(self.cues), np.nan)
        decision[trials] = self.predicted[deciding]
        seconds[trials] = self.times[deciding] - self.cues[trials]
        columns = {"time": self.cues, "label": self.labels, "decision": decision}
        return pd.DataFrame({"file": self.name, **columns, "time_to_decision": seconds.round(6)})

    def right_at(self, offsets: np.ndarray) -> np.ndarray:
        """(n_trials, n_offsets): 1 or 0 for the latest prediction that long after the cue.

        NaN where there is none.
        """
        moments = self.cues[:, None] + offsets
        latest = np.searchsorted(self.times, moments + TICK) - 1
        known = (latest >= 0) & self.usable[latest] & (moments <= self.duration + TICK)
        return np.where(known, self.predicted[latest] == self.labels[:, None], np.nan)


def accuracy_curve(courses: list[Course], offsets: np.ndarray) -> pd.DataFrame:
    """The accuracy at each of `offsets` seconds from the cue."""
    right = pd.DataFrame(np.concatenate([course.right_at(offsets) for course in courses]))
    curve = pd.DataFrame({"time": offsets, "n_trials": right.count(), "accuracy": right.mean()})
    return curve.dropna()


def summarise(courses: list[Course]) -> dict[str, float]:
    """The measures of a session. One that has nothing to go by is NaN."""
    trials = pd.concat([course.decisions() for course in courses])
    decided = trials[trials["decision"] != ""]
    accuracy = (decided["decision"] == decided["label"]).mean()
    bits = bits_per_decision(accuracy, len(courses[0].classes)) if len(decided) else 0.0
    n_false = sum(len(course.false_activations) for course in courses)
    between = sum(course.seconds_between_trials for course in courses) / 60
    return {
        "n_trials": len(trials),
        "n_decided": len(decided),
        "decision_accuracy": accuracy,
        "time_to_decision": decided["time_to_decision"].median(),
        "n_false_activations": n_false,
        "minutes_between_trials": between,
        "false_activations_per_minute": n_false / between if between else np.nan,
        "bits_per_decision": bits,
        "bits_per_minute": 60 * bits * len(decided) / sum(course.duration for course in courses),
    }


def bits_per_decision(accuracy: float, n_classes: int) -> float:
    """Wolpaw's formula, and 0 at or below chance, where the formula would rise again."""
    if accuracy <= 1 / n_classes:
        return 0.0
    error = 1 - accuracy
    nats = np.log(n_classes) + xlogy(accuracy, accuracy) + xlogy(error, error / (n_classes - 1))
    return float(nats / np.log(2))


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
        notes.append(
            f"The decoder has no class {', '.join(unknown)}, so those trials count as time between "
            "trials."
        )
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
        raise MibenchError(f"--rest {rule.rest} is not a class. Choose from {', '.join(classes)}.")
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
