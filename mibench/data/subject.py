"""From each subject's recordings to its prepared trials, and from those to a study's trials."""

import hashlib
from collections import defaultdict
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, cast

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from mibench._notes import kinds_of, restored
from mibench.data._chain import Chain
from mibench.data.align import OUTLYING_TRIAL, align, artefacts, covariance_roots, covariances_of
from mibench.data.channels import canonical, pick_channels
from mibench.data.epoching import Windows, chain_for, cut_trials, wanted_channels
from mibench.data.identity import (
    cue_times,
    find_lookalikes,
    fingerprint,
    sharing_landmarks,
    trial_names,
)
from mibench.data.preprocess import scale
from mibench.data.source import Recording, Source, natural_order
from mibench.data.trials import Joined, Trials, by_session, mapped, session_numbers, sorted_by_class
from mibench.errors import MibenchError
from mibench.settings import Preprocess
from mibench.storage import digest, read_json

Record = dict[str, Any]
ARRAYS = ("landmarks", "roots", "unfinished")  # in a record; only the first is always there


def prepare_subject(source: Source, subject: str, steps: Preprocess) -> tuple[np.ndarray, Record]:
    """The subject's signals (n_trials, n_chans, n_times), and a record of them.

    All of the record but its `ARRAYS` is of JSON types.
    """
    blocks: list[np.ndarray] = []
    landmarks: list[np.ndarray] = []
    unfinished: list[np.ndarray] = []
    causes: list[str] = []  # of recordings that lose all their trials
    chain: Chain | None = None
    columns: dict[str, list[Any]] = defaultdict(list)
    record: Record = {"notes": [], "reading": [], "continuous": False, "ordered": True}
    record["sfreq"] = np.inf
    origin, n_seen = hashlib.sha256(), 0

    def add(recording: Recording) -> None:
        nonlocal chain
        ch_names = wanted_channels(recording, steps)
        if not blocks:
            record.update(ch_names=ch_names, eog=list(recording.eog), name=recording.name)
            record["all_ch_names"] = list(recording.ch_names)
            chain = chain_for(recording, ch_names, steps)
        continuous = recording.onsets is not None
        # What precedes an epoch's window may be another epoch's, so no filter starts there.
        own_steps = steps if continuous else steps.model_copy(update={"continuous": False})
        inputs = chain.inputs if chain else record["ch_names"]
        cut = cut_trials(recording, inputs, own_steps, among_others=True)
        if not len(cut.kept):
            causes.append(" ".join(cut.notes))
        check_alike(record, {"name": recording.name, "ch_names": ch_names}, blocks, cut.signals)
        windows = Windows.of(recording, record["ch_names"], steps)
        offset = np.array([0, len(columns["label"])], dtype=np.uint64)
        landmarks.append(windows.landmarks(cut.kept) + offset)
        for name, values in _describe(windows, n_seen).items():
            columns[name] += np.broadcast_to(values, len(windows))[cut.kept].tolist()
        signals, peak_to_peak = cut.signals, cut.peak_to_peak
        columns["fingerprint"] += map(fingerprint, signals)
        if chain and len(signals):
            # Rejection comes before the splits, and so cannot wait for a fitted step.
            plain = chain.without_steps(signals)
            peak_to_peak = np.ptp(plain, axis=-1).max(axis=-1)
            if not chain.is_ready:
                unfinished.append(chain.start(signals))
            signals = chain(signals) if chain.is_ready else scale(plain, steps)
        columns["peak_to_peak"] += peak_to_peak.tolist()
        for row in recording.signals:
            origin.update(np.ascontiguousarray(row[..., ::16], dtype=np.float32).data)
        origin.update(repr([str(label) for label in recording.labels]).encode())
        record["notes"] += cut.notes
        record["sfreq"] = min(record["sfreq"], float(recording.sfreq))
        record["continuous"] |= continuous
        record["ordered"] &= recording.ordered
        blocks.append(signals)

    for recording in source.given(steps).recordings(subject):
        record["notes"] += recording.notes
        record["reading"] += recording.reading
        if len(recording.labels):
            add(recording)
            n_seen += len(recording.labels)
        del recording  # or it would stay in memory while the next one is read
    if not columns["label"]:
        cause = causes[0] if causes else "Check the dataset's classes or events."
        raise MibenchError(
            f"Subject {subject} has no usable trial. {cause} Or leave the subject out with "
            "'subjects=[...]'."
        )
    signals = np.concatenate([block for block in blocks if len(block)])
    if chain:
        record |= {"picked": chain.picked, "inputs": chain.inputs}
        record["ch_names"] = chain.ch_names if chain.is_ready else chain.picked
    record["landmarks"] = np.concatenate(landmarks)
    if np.isnan(columns["onset"]).any() and _has_hidden_crops(signals, record["landmarks"], steps):
        record["notes"].append(
            f"Subject {subject}: some trials are almost copies of others, shifted in time. This "
            "happens when overlapping windows are cut first and filtered afterwards. Not all such "
            "copies can be found, so a score is valid only if the test trials come from another "
            "session or subject. Give the uncut recordings if you can."
        )
    if steps.aligned:
        record["roots"] = covariance_roots(signals)
        columns["artefact"] = _align_sessions(signals, columns, subject, steps).tolist()
    record["kinds"] = kinds_of(record["notes"])
    record |= {"origin": origin.hexdigest()[:12], "content": fingerprint(signals)}
    columns["content"] = [fingerprint(trial) for trial in signals]
    if unfinished:
        record["unfinished"] = np.concatenate(unfinished)
        pairs = zip(columns["content"], map(fingerprint, record["unfinished"]), strict=True)
        columns["content"] = [digest(pair) for pair in pairs]
        record["content"] = digest(columns["content"])
    return signals, record | {"columns": columns}


def finished(trials: Trials, chain: Chain | None, subjects: list[str], test: np.ndarray) -> Trials:
    """`trials` after a fitted `chain`, in memory. The rows of other `subjects` are left at zero.

    No step gets the rows `test` together with others.
    """
    if chain is None or trials.unfinished is None:
        return trials
    steps, n_chans = chain.settings, len(chain.ch_names)
    signals = np.zeros((len(trials), n_chans, chain.n_times), dtype=np.float32)
    roots = np.zeros((len(trials), n_chans, n_chans), dtype=np.float32) if steps.aligned else None
    found = np.zeros(len(trials), dtype=bool)
    for rows in by_session(session_numbers(trials)):
        if trials.subject[rows[0]] not in subjects:
            continue
        for part in by_session(np.isin(rows, test)):
            signals[rows[part]] = chain.finish(trials.unfinished[rows[part]])
        if roots is not None:
            roots[rows] = covariance_roots(signals[rows])
            signals[rows], found[rows] = _aligned(signals[rows], trials.rejected[rows], steps)
    return replace(
        trials,
        signals=signals,
        roots=roots,
        artefact=found,
        unfinished=None,
        ch_names=chain.ch_names,
    )


def rejections(
    peak_to_peak: np.ndarray, marked: np.ndarray, steps: Preprocess
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """A mask of the trials that `steps` rejects, and one for each cause."""
    causes = {}
    if steps.reject:
        causes[f"exceed {steps.reject:g} µV peak to peak"] = peak_to_peak > steps.reject
    if steps.reject_marked:
        causes["are marked as bad in their files"] = marked
    return np.any([np.zeros(len(marked), dtype=bool), *causes.values()], axis=0), causes


def check_alike(first: Record, other: Record, blocks: list[np.ndarray], block: np.ndarray) -> None:
    """Refuse trials whose channels or length differ from those before them."""
    ours, theirs = ({canonical(name) for name in each["ch_names"]} for each in (first, other))
    if ours != theirs:
        raise MibenchError(
            f"{first['name']} and {other['name']} differ in the channels "
            f"{', '.join(sorted(ours ^ theirs))}. Name the channels that they share with "
            "'preprocess.channels=[...]'."
        )
    if blocks and blocks[0].shape[-1] != block.shape[-1]:
        raise MibenchError(
            f"The trials of {first['name']} and {other['name']} differ in length. Give one window "
            "with preprocess.tmax."
        )


def _describe(windows: Windows, n_seen: int) -> dict[str, Any]:
    recording = windows.recording
    return {
        "label": np.asarray(recording.labels, dtype=str),
        "file": recording.name,
        "recording": n_seen,
        "session": recording.session,
        "run": recording.run,
        "is_test": recording.is_test,
        "trial": n_seen + np.arange(len(recording.labels)),
        "onset": cue_times(recording),
        "name": trial_names(recording),
        "marked": windows.marked(),
        "touches_test": _touching_test(recording),
    }


def _touching_test(recording: Recording) -> np.ndarray:
    """A mask of the training epochs that run into the first test epoch after them.

    Such windows of a continuous recording are dropped when they are cut.
    """
    is_test = np.broadcast_to(recording.is_test, len(recording.labels))
    touching = np.zeros(len(is_test), dtype=bool)
    if recording.onsets is None:
        for first in np.flatnonzero(is_test[1:] & ~is_test[:-1]) + 1:
            for index in np.flatnonzero(~is_test[:first])[::-1]:
                if not _runs_into(recording.signals[index], recording.signals[first]):
                    break
                touching[index] = True
    return touching


def _runs_into(earlier: np.ndarray, later: np.ndarray) -> bool:
    """Whether the first samples of `later` occur in `earlier`, baselines aside."""
    head = np.diff(later[:, :9])
    stretches = sliding_window_view(np.diff(earlier), head.shape[-1], axis=-1)
    distances = np.abs(stretches - head[:, None]).mean(axis=(0, 2))
    return bool(distances.min() < 0.01 * np.abs(head).mean())


def _has_hidden_crops(signals: np.ndarray, landmarks: np.ndarray, steps: Preprocess) -> bool:
    known = {frozenset(pair) for pair in sharing_landmarks(landmarks, len(signals)).tolist()}
    hidden = [
        pair for pair in find_lookalikes(signals, steps.sfreq) if frozenset(pair) not in known
    ]
    return len({probe for probe, _ in hidden}) >= 3


def _align_sessions(
    signals: np.ndarray, columns: dict[str, list[Any]], subject: str, steps: Preprocess
) -> np.ndarray:
    """Align in place. Returns a mask of the artefacts among the trials that are not rejected."""
    rejected = rejections(np.array(columns["peak_to_peak"]), np.array(columns["marked"]), steps)[0]
    found = np.zeros(len(signals), dtype=bool)
    for session in set(columns["session"]):
        members = np.array(columns["session"]) == session
        if steps.align_online and sorted_by_class(np.array(columns["label"])[members]):
            raise MibenchError(
                f"Subject {subject}, session {session}: the trials are stored sorted by class, so "
                "a running mean would reveal the class. Set preprocess.align_online=false."
            )
        signals[members], found[members] = _aligned(signals[members], rejected[members], steps)
    return found


def _aligned(
    session: np.ndarray, rejected: np.ndarray, steps: Preprocess
) -> tuple[np.ndarray, np.ndarray]:
    """One session's trials after the alignment, and the mask of its artefacts."""
    found = np.zeros(len(session), dtype=bool)
    if not rejected.all():
        found[~rejected] = artefacts(covariances_of(session[~rejected]))
    return align(session, steps, rejected=rejected), found


@dataclass(frozen=True)
class Prepared:
    """One subject's folder in the cache."""

    signals: np.ndarray  # mapped
    record: Record
    landmarks: np.ndarray
    roots: np.ndarray | None  # mapped, if the signals are aligned
    unfinished: np.ndarray | None = None  # mapped, if a step learns

    @classmethod
    def read(cls, folder: Path) -> "Prepared":
        record = read_json(folder / "record.json")
        record["notes"] = restored(record["notes"], record.get("kinds"))
        landmarks, *others = (folder / f"{name}.npy" for name in ARRAYS)
        arrays = (mapped(file) if file.exists() else None for file in others)
        return cls(mapped(folder / "signals.npy"), record, np.load(landmarks), *arrays)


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
    unfinished = [part.unfinished for part in parts if part.unfinished is not None]
    trials = Trials(
        signals=_join([part.signals for part in parts], picks),
        roots=_join([part.roots for part in parts], picks) if steps.aligned else None,
        unfinished=cast(np.ndarray, Joined(unfinished)) if unfinished else None,
        picked=first.get("picked", []),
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
    if not trials.artefact.any() or trials.unfinished is not None:  # each fold finds its own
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
        ours, theirs = (each.record.get("inputs", []) for each in (first, other))
        if list(map(canonical, ours)) != list(map(canonical, theirs)):
            raise MibenchError(
                f"preprocess.steps needs the same channels in the same order, but "
                f"{first.record['name']} has {', '.join(ours)} and {other.record['name']} has "
                f"{', '.join(theirs)}. List them in 'preprocess.channels=[...]', and any EOG "
                "channels in the step's eog:[...]."
            )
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
    for trial, file in zip(fingerprints, files, strict=True):
        if trial in seen:
            other = seen[trial]
            place = f"twice in {file}" if other == file else f"in both {other} and {file}"
            raise MibenchError(
                f"The same trial is {place}, which would leak between training and test. Remove "
                "the copy, or leave its file out with dataset.pattern or 'subjects=[...]'."
            )
        seen[trial] = file
