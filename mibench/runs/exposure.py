"""Which data a network has seen, and the guard against testing `model.weights` on them."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from mibench._notes import Note
from mibench.data.identity import (
    has_learned,
    landmark_fingerprints,
    recording_digests,
    recordings_of,
    spread_landmarks,
)
from mibench.data.trials import Trials
from mibench.decoder import DECODER_FORMAT, read_fingerprints
from mibench.errors import MibenchError
from mibench.models._eegsym_weights import RELEASED_SAW, is_released
from mibench.models.build import given_weights, weight_settings
from mibench.runs.job import FoldKey
from mibench.runs.study import Study
from mibench.settings import Config
from mibench.storage import digest, file_sha256, read_json
from mibench.training.weights import RELEASED, weights_path

UNKNOWN = "unknown data"  # among what was seen, for weights that do not tell
_PARTLY_KNOWN = "trials without landmarks"  # likewise, if other files could hide some trials
# The parts of a decoder's provenance that say only where and when it was made.
_CIRCUMSTANCES = ("time", "platform", "versions", "commit", "own_commit", "run", "trained_for")
_EXPORTS = (".onnx", ".onnx.npz")  # which `mibench export` puts into a decoder's folder


def learned_from(config: Config, study: Study, rows: np.ndarray) -> tuple[list[str], np.ndarray]:
    """All that a decoder of these `rows` has learned from, pre-training and weights included.

    Returns signs and fingerprints. A sign stands for a file, a public set's subject, or a whole
    public set. The fingerprints, sorted uint64, stand for the single trials.
    """
    sets = [(study.trials, rows, config.dataset)]
    for entry, trials in zip(config.pretrain, study.pretraining, strict=True):
        sets.append((trials, np.arange(len(trials)), entry["dataset"]))
    signs, digests = set(), []
    for trials, learned, dataset in sets:
        for subject, landmarks, names in _files(trials, learned):
            # The lowest few, which any copy of the file shares.
            signs |= {
                *sorted(recordings_of(names))[:2],
                *landmark_fingerprints(np.sort(landmarks)[:3]),
            }
            if dataset.get("name"):
                signs.add(f"{dataset['name']} subject {subject}")
        landmarks, without = spread_landmarks(trials.landmarks, learned)
        digests += [landmarks, recording_digests(trials.name[without])]
        if len(without):
            signs.add(_PARTLY_KNOWN)
    for path in _paths(config, study):
        seen, fingerprints = _learned_by_weights(path)
        signs |= seen
        digests += [] if fingerprints is None else [fingerprints]
    return sorted(signs), np.sort(np.concatenate(digests))


def seen_by(config: Config, study: Study, rows: np.ndarray) -> list[str]:
    """The signs of `learned_from`."""
    return learned_from(config, study, rows)[0]


def _files(trials: Trials, rows: np.ndarray) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    """For each file that `rows` lie in: its subject, and all its trials' landmarks and names."""
    owners = np.ascontiguousarray(trials.landmarks[:, 1])
    columns = trials.subject[rows].tolist(), trials.recording[rows].tolist()
    for subject, recording in set(zip(*columns, strict=True)):
        file = np.flatnonzero((trials.recording == recording) & (trials.subject == subject))
        first, end = np.searchsorted(owners, np.array([file[0], file[-1] + 1], dtype=np.uint64))
        yield subject, trials.landmarks[first:end, 0], trials.name[file]


def _paths(config: Config, study: Study) -> list[Path]:
    return [weights_path(each, len(study.trials.ch_names)) for each in weight_settings(config)]


def _learned_by_weights(path: Path) -> tuple[set[str], np.ndarray | None]:
    if path.is_file():
        return set(RELEASED_SAW) if is_released(path) else {UNKNOWN}, None
    description = read_json(path / "decoder.json", DECODER_FORMAT)
    signs = set(description["provenance"].get("seen", [UNKNOWN]))
    if description["provenance"].get("simulated"):
        signs.add("simulated data")
    if (fingerprints := read_fingerprints(path, description)) is None:
        signs.add(_PARTLY_KNOWN)
    return signs, fingerprints


def check_weights(config: Config, study: Study, folds: list[FoldKey]) -> list[str]:
    """Refuse weights that saw what `folds` test. Returns the marks that they bring."""
    marks: list[str] = []
    trials, name = study.trials, config.dataset.get("name")
    for path in _paths(config, study):
        seen, fingerprints = _learned_by_weights(path)
        for subject, fold in folds:
            rows, signs = study.splits[subject, fold].test, set()
            if study.protocol.across_subjects:
                rows, signs = (
                    np.flatnonzero(trials.subject == subject),
                    {f"{name} subject {subject}"},
                )
            if (
                seen & signs
                or trials.origins.get(subject) in _origins_of_format1(path, seen)
                or any(
                    has_learned(seen, fingerprints, landmarks, names)
                    for _, landmarks, names in _files(trials, rows)
                )
            ):
                raise MibenchError(
                    f"model.weights={path} was trained on the recordings on which subject "
                    f"{subject} is tested, so the score would leak. Give other weights, or test "
                    "other subjects with 'test_subjects=[...]'."
                )
        if name in seen:
            marks.append(Note("in_sample"))
        if UNKNOWN in seen:
            marks.append(Note("unknown_weights"))
        if _PARTLY_KNOWN in seen:
            marks.append(Note("partly_known_weights"))
        if "simulated data" in seen and not trials.simulated:
            marks.append(Note("pretrained_on_simulated"))
    return marks


def _origins_of_format1(path: Path, seen: set[str]) -> set[str]:
    """Whom a decoder that stores no signs saw, if it still lies in its run's folder."""
    if UNKNOWN not in seen or not (path.parent / "split.json").exists():
        return set()
    if not (description := path.parent.parent.parent / "run.json").exists():
        return set()
    split, origins = read_json(path.parent / "split.json"), read_json(description)["origins"]
    return {origins[subject] for subject in split["train"] | split["validation"]}


def with_weights_by_content(config: Config, study: Study) -> Config:
    """`config` with each `model.weights` named by what it holds, and not by where it lies."""

    def renamed(model: dict[str, Any]) -> dict[str, Any]:
        setting = given_weights(model)
        if setting in (None, RELEASED):
            return model
        path = weights_path(str(setting), len(study.trials.ch_names))
        if is_released(path):
            return model | {"weights": RELEASED}
        contents = [file_sha256(path)] if path.is_file() else _contents_of_decoder(path)
        return model | {"weights": digest(contents)}

    ensemble = config.ensemble.model_copy(update={"also": list(map(renamed, config.ensemble.also))})
    return config.model_copy(update={"model": renamed(config.model), "ensemble": ensemble})


def _contents_of_decoder(folder: Path) -> list[Any]:
    """All of it but its `_CIRCUMSTANCES`, its `_EXPORTS` and hidden files."""
    description = read_json(folder / "decoder.json", DECODER_FORMAT)
    for key in _CIRCUMSTANCES:
        description["provenance"].pop(key, None)
    files = (file.relative_to(folder) for file in folder.rglob("*") if file.is_file())
    others = {
        file.as_posix(): file_sha256(folder / file)
        for file in files
        if file != Path("decoder.json")
        and not file.name.endswith(_EXPORTS)
        and not any(part.startswith(".") for part in file.parts)
    }
    return [description, others]
