"""Which data a network has seen, and the guard against testing `model.weights` on them."""

from pathlib import Path
from typing import Any

import numpy as np

from mibench.data.identity import landmark_signs, recordings_of
from mibench.data.trials import Trials
from mibench.errors import MibenchError
from mibench.models.build import given_weights
from mibench.runs.job import FoldKey
from mibench.runs.study import Study
from mibench.settings import Config
from mibench.storage import digest, file_sha256, read_json
from mibench.training.weights import (
    RELEASED,
    RELEASED_SAW,
    is_released,
    weight_settings,
    weights_path,
)

UNKNOWN = "unknown data"  # among what was seen, for weights that do not tell


def seen_by(config: Config, study: Study, rows: np.ndarray) -> list[str]:
    """Signs of all that a decoder of these `rows` has learned from, its starting weights included.

    A sign is a few digests for each file, a public set's subject, or a whole public set.
    """
    signs = _signs(study.trials, rows, config.dataset, sketch=True)
    for entry, trials in zip(config.pretrain, study.pretraining, strict=True):
        signs |= _signs(trials, np.arange(len(trials)), entry["dataset"], sketch=True)
    for path in _paths(config, study):
        signs |= _signs_of_weights(path)
    return sorted(signs)


def _signs(trials: Trials, rows: np.ndarray, dataset: dict[str, Any], sketch: bool) -> set[str]:
    """Of the files that `rows` lie in. A `sketch` takes the lowest few, which any copy shares."""
    signs = set()
    owners = trials.landmarks[:, 1]
    for subject, recording in set(zip(trials.subject[rows], trials.recording[rows], strict=True)):
        file = np.flatnonzero((trials.recording == recording) & (trials.subject == subject))
        first, end = np.searchsorted(owners, np.array([file[0], file[-1] + 1], dtype=np.uint64))
        landmarks = np.sort(trials.landmarks[first:end, 0])[: 3 if sketch else None]
        signs |= set(sorted(recordings_of(trials.name[file]))[: 2 if sketch else None])
        signs |= landmark_signs(landmarks)
        if sketch and dataset.get("name"):
            signs.add(f"{dataset['name']} subject {subject}")
    return signs


def _paths(config: Config, study: Study) -> list[Path]:
    return [weights_path(each, len(study.trials.ch_names)) for each in weight_settings(config)]


def _signs_of_weights(path: Path) -> set[str]:
    if path.is_file():
        return set(RELEASED_SAW) if is_released(path) else {UNKNOWN}
    provenance = read_json(path / "decoder.json")["provenance"]
    signs = set(provenance.get("seen", [UNKNOWN]))
    return signs | {"simulated data"} if provenance.get("simulated") else signs


def check_weights(config: Config, study: Study, folds: list[FoldKey]) -> list[str]:
    """Refuse weights that saw what `folds` test. Returns the marks that they bring."""
    marks, trials, name = [], study.trials, config.dataset.get("name")
    for path in _paths(config, study):
        seen = _signs_of_weights(path)
        for subject, fold in folds:
            rows, signs = study.splits[subject, fold].test, set()
            if study.protocol.across_subjects:
                rows, signs = (
                    np.flatnonzero(trials.subject == subject),
                    {f"{name} subject {subject}"},
                )
            signs |= _signs(trials, rows, config.dataset, sketch=False)
            if seen & signs or trials.origins.get(subject) in _origins_of_format1(path, seen):
                raise MibenchError(
                    f"model.weights={path} learned from the recordings on which subject {subject} "
                    "is tested, so the score would leak. Give other weights, or test other "
                    "subjects with test_subjects=[...]."
                )
        if name in seen:
            marks.append("in-sample: the weights were trained on this dataset")
        if UNKNOWN in seen:
            marks.append("weights trained on unknown data")
        if "simulated data" in seen and not trials.simulated:
            marks.append("pre-trained on simulated data")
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
        files = [path] if path.is_file() else sorted(path.glob("*.safetensors"))
        contents = [file_sha256(file) for file in files]
        return model | {"weights": digest(contents)}

    ensemble = config.ensemble.model_copy(update={"also": list(map(renamed, config.ensemble.also))})
    return config.model_copy(update={"model": renamed(config.model), "ensemble": ensemble})
