"""From each subject's prepared files to a study's trials."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, cast

import numpy as np

from mibench._notes import restored
from mibench.data.align import OUTLYING_TRIAL
from mibench.data.channels import pick_channels
from mibench.data.joined import Joined, mapped
from mibench.data.source import Source, natural_order
from mibench.data.subject import Record, check_alike, rejections
from mibench.data.trials import Trials
from mibench.errors import MibenchError
from mibench.settings import Preprocess
from mibench.storage import read_json


@dataclass(frozen=True)
class Prepared:
    """One subject's folder in the cache."""

    signals: np.ndarray  # mapped
    record: Record
    landmarks: np.ndarray
    roots: np.ndarray | None  # mapped, if the signals are aligned

    @classmethod
    def read(cls, folder: Path) -> "Prepared":
        record = read_json(folder / "record.json")
        record["notes"] = restored(record["notes"], record.get("kinds"))
        roots = mapped(folder / "roots.npy") if (folder / "roots.npy").exists() else None
        return cls(mapped(folder / "signals.npy"), record, np.load(folder / "landmarks.npy"), roots)


def assemble(source: Source, steps: Preprocess, subjects: dict[str, Prepared]) -> Trials:
    records = {subject: prepared.record for subject, prepared in subjects.items()}
    first = next(iter(records.values()))

    def column(name: str) -> list[Any]:
        return [value for record in records.values() for value in record["columns"][name]]

    def mask(name: str) -> np.ndarray:
        """A column that a record may lack."""
        tables = [record["columns"] for record in records.values()]
        return np.concatenate([each.get(name, [False] * len(each["label"])) for each in tables])

    def lines(name: str) -> list[str]:
        return list(dict.fromkeys(line for record in records.values() for line in record[name]))

    _check_distinct(column("fingerprint"), column("file"))
    classes = source.class_names() or natural_order(column("label"))
    if len(classes) < 2:
        raise MibenchError(
            f"Every trial has the class {classes[0]}, so there is nothing to decode. Name at least "
            "two classes in the dataset's settings."
        )
    counts = [len(prepared.signals) for prepared in subjects.values()]
    starts = np.cumsum([0, *counts[:-1]])
    landmarks = [
        prepared.landmarks + np.array([0, start], dtype=np.uint64)
        for prepared, start in zip(subjects.values(), starts, strict=True)
    ]
    rejected, notes = _reject(np.array(column("peak_to_peak")), np.array(column("marked")), steps)
    parts = list(subjects.values())
    picks = _channel_orders(parts)
    trials = Trials(
        signals=_join([part.signals for part in parts], picks),
        roots=_join([part.roots for part in parts], picks) if steps.aligned else None,
        labels=np.array([classes.index(label) for label in column("label")]),
        subject=np.repeat(list(records), counts),
        session=np.array(column("session")),
        run=np.array(column("run")),
        is_test=np.array(column("is_test")),
        trial=np.array(column("trial")),
        recording=np.array(column("recording")),
        onset=np.array(column("onset")),
        name=np.array(column("name")),
        content=np.array(column("content")),
        rejected=rejected,
        artefact=mask("artefact"),
        touches_test=mask("touches_test"),
        landmarks=np.concatenate(landmarks),
        sfreq=steps.sfreq,
        tmin=steps.tmin,
        ch_names=first["ch_names"],
        classes=classes,
        edges=steps.edges,
        recorded_sfreq=min(record["sfreq"] for record in records.values()),
        all_ch_names=first["all_ch_names"],
        eog=first["eog"],
        origins={subject: record["origin"] for subject, record in records.items()},
        contents={subject: record["content"] for subject, record in records.items()},
        continuous=any(record["continuous"] for record in records.values()),
        ordered=all(record["ordered"] for record in records.values()),
        simulated=source.simulated,
        notes=lines("notes") + notes,
        reading=lines("reading"),
    )
    notes = trials.notes + _artefact_notes(trials)
    return replace(trials, identity=trials.identity_of(trials.subjects), notes=notes)


def _artefact_notes(trials: Trials) -> list[str]:
    if not trials.artefact.any():
        return []
    subjects = ", ".join(dict.fromkeys(trials.subject[trials.artefact].tolist()))
    return [
        f"{trials.artefact.sum()} of {len(trials)} trials (subject {subjects}) are left out of the "
        f"alignment's reference, since a channel has over {OUTLYING_TRIAL} times its median power "
        "in the session. They are still trained on and scored; preprocess.reject leaves them out "
        "of training."
    ]


def _channel_orders(subjects: list[Prepared]) -> list[list[int]]:
    """Where each subject has the first one's channels. Refuses subjects that do not fit it."""
    first, picks = subjects[0], []
    for other in subjects:
        check_alike(first.record, other.record, [first.signals], other.signals)
        wanted, own = first.record["ch_names"], other.record["ch_names"]
        picks.append(pick_channels(wanted, own, other.record["name"]))
    return picks


def _join(arrays: list[Any], picks: list[list[int]]) -> np.ndarray:
    return cast(np.ndarray, Joined(arrays, picks))


def _reject(
    peak_to_peak: np.ndarray, marked: np.ndarray, steps: Preprocess
) -> tuple[np.ndarray, list[str]]:
    """Which trials `steps` rejects, and notes that count them."""
    rejected, causes = rejections(peak_to_peak, marked, steps)
    fate = (
        "neither trained on nor scored" if steps.reject_test else "not trained on, but are scored"
    )
    notes = [
        f"{found.sum()} of {len(found)} trials {cause}. They are {fate}."
        for cause, found in causes.items()
    ]
    if marked.any() and not steps.reject_marked:
        notes.append(
            f"{marked.sum()} of {len(marked)} trials are marked as bad in their files. They are "
            "kept; preprocess.reject_marked=true leaves them out of training."
        )
    return rejected, notes


def _check_distinct(fingerprints: list[str], files: list[str]) -> None:
    seen: dict[str, str] = {}
    for fingerprint, file in zip(fingerprints, files, strict=True):
        if fingerprint in seen:
            other = seen[fingerprint]
            place = f"twice in {file}" if other == file else f"in both {other} and {file}"
            raise MibenchError(
                f"The same trial is {place}, which would leak between training and test. Remove "
                "the copy, or leave its file out with dataset.pattern or subjects=[...]."
            )
        seen[fingerprint] = file
