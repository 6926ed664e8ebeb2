"""One subject's recordings, turned into one array of trials and a record of them."""

import hashlib
from collections import defaultdict
from typing import Any

import numpy as np

from mibench.data.align import align
from mibench.data.channels import canonical
from mibench.data.epoching import cut_trials, wanted_channels
from mibench.data.source import Recording, Source
from mibench.data.trials import sorted_by_class
from mibench.errors import MibenchError
from mibench.settings import Preprocess

Record = dict[str, Any]


def prepare_subject(source: Source, subject: str, steps: Preprocess) -> tuple[np.ndarray, Record]:
    """The subject's signals (n_trials, n_chans, n_times), and their metadata as JSON types."""
    blocks: list[np.ndarray] = []
    columns: dict[str, list[Any]] = defaultdict(list)
    record: Record = {"notes": []}
    origin, n_seen = hashlib.sha256(), 0
    for recording in source.recordings(subject):
        record["notes"] += recording.notes
        if not len(recording.labels):
            continue
        ch_names = wanted_channels(recording, steps)
        if not blocks:
            record |= {"ch_names": ch_names, "eog": list(recording.eog), "name": recording.name}
            record["all_ch_names"] = list(recording.ch_names)
        cut = cut_trials(recording, record["ch_names"], steps)
        check_alike(record, {"name": recording.name, "ch_names": ch_names}, blocks, cut.signals)
        for name, values in _describe(recording, n_seen).items():
            columns[name] += np.broadcast_to(values, len(recording.labels))[cut.kept].tolist()
        columns["fingerprint"] += map(_fingerprint, cut.signals)
        origin.update(np.ascontiguousarray(recording.signals[..., ::16], dtype=np.float32).data)
        origin.update(repr([str(label) for label in recording.labels]).encode())
        record["notes"] += cut.notes
        record["sfreq"] = min(record.get("sfreq", np.inf), float(recording.sfreq))
        blocks.append(cut.signals)
        n_seen += len(recording.labels)
    if not columns["label"]:
        raise MibenchError(
            f"Subject {subject} has no usable trial. Check the dataset's classes or events, or "
            "leave the subject out with subjects=[...]."
        )
    signals = np.concatenate(blocks)
    if steps.aligned:
        _align_sessions(signals, columns, subject, steps)
    record |= {"origin": origin.hexdigest()[:12], "content": _fingerprint(signals)}
    return signals, record | {"columns": columns}


def check_alike(first: Record, other: Record, blocks: list[np.ndarray], block: np.ndarray) -> None:
    """Refuse trials whose channels or length differ from those before them."""
    ours, theirs = ({canonical(name) for name in each["ch_names"]} for each in (first, other))
    if ours != theirs:
        raise MibenchError(
            f"{first['name']} and {other['name']} differ in the channels "
            f"{', '.join(sorted(ours ^ theirs))}. Name shared ones with preprocess.channels=[...]."
        )
    if blocks and blocks[0].shape[-1] != block.shape[-1]:
        raise MibenchError(
            f"The trials of {first['name']} and {other['name']} differ in length. Give one window "
            "with preprocess.tmax."
        )


def _describe(recording: Recording, n_seen: int) -> dict[str, Any]:
    return {
        "label": np.asarray(recording.labels, dtype=str),
        "file": recording.name,
        "recording": n_seen,
        "session": recording.session,
        "run": recording.run,
        "is_test": recording.is_test,
        "trial": n_seen + np.arange(len(recording.labels)),
        "onset": np.nan if recording.onsets is None else recording.onsets / recording.sfreq,
    }


def _fingerprint(signals: np.ndarray) -> str:
    return hashlib.sha256(signals.data).hexdigest()[:16]


def _align_sessions(
    signals: np.ndarray, columns: dict[str, list[Any]], subject: str, steps: Preprocess
) -> None:
    for session in set(columns["session"]):
        members = np.array(columns["session"]) == session
        if steps.align_online and sorted_by_class(np.array(columns["label"])[members]):
            raise MibenchError(
                f"Subject {subject}, session {session}: the trials are stored sorted by class, so "
                "a running mean would give the class away. Set preprocess.align_online=false."
            )
        signals[members] = align(signals[members], steps)
