"""A model's `transform` of each subject, computed once and mapped by all folds and cells."""

import hashlib
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self, cast

import numpy as np
from filelock import FileLock, Timeout

from mibench.data.cache import content_of, mark_used
from mibench.data.trials import Joined, mapped
from mibench.errors import MibenchError
from mibench.storage import atomic, digest, read_json, remove_folder, write_json

Transform = Callable[[np.ndarray], np.ndarray]
CHUNK = 128  # trials at a time
MOST_OPEN = 1000  # files that stay mapped for the next fold


@dataclass(frozen=True)
class StudyCache:
    """Where a study's folds share work, and what names it. It holds no labels."""

    folder: Path
    setup: str  # the digest of the code, the libraries, the dataset and its preprocessing
    signals: np.ndarray
    subject: np.ndarray  # of each trial
    content: np.ndarray  # each trial's digest
    run: str = ""  # the name of the run that asks
    opened: dict[tuple[Path, str], np.ndarray] = field(default_factory=dict)  # by earlier folds


@dataclass(frozen=True)
class Transformed:
    """The files of one transform: one for each subject."""

    study: StudyCache
    transform: Transform
    folder: Path

    @classmethod
    def of(cls, study: StudyCache, model: Any, config: dict[str, Any]) -> Self | None:
        """None if `model.transform` changes nothing, or does not treat each trial alone."""
        noise = _noise(study.signals.shape[1:])
        if (probe := model.transform(noise)) is noise:
            return None
        name = [study.setup, probe.shape, hashlib.sha256(probe.tobytes()).hexdigest()]
        label = type(model).__name__
        if not shares_transform(model):
            if not np.array_equal(model.transform(noise[:1]), probe[:1]):
                return None
            # It may read a file that has changed since another run.
            name += [config, study.run]
            label += f" in {study.run}"
        folder = study.folder / "inputs" / digest(name)
        mark_used(folder, {"inputs_of": label})
        return cls(study, model.transform, folder)

    def of_rows(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A mapped array that holds the study's `rows`, and their rows in it."""
        subjects = list(dict.fromkeys(self.study.subject[rows].tolist()))
        groups = [np.flatnonzero(self.study.subject == subject) for subject in subjects]
        opened = self.study.opened
        if len(opened) > MOST_OPEN:
            opened.clear()
        # What another worker is making is passed over at first, so that they share the work.
        for wait in (False, True):
            for subject, group in zip(subjects, groups, strict=True):
                if (self.folder, subject) not in opened:
                    with suppress(Timeout):
                        opened[self.folder, subject] = self._part(subject, group, wait)
        parts = [opened[self.folder, subject] for subject in subjects]
        held = np.concatenate(groups)
        positions = np.empty(len(self.study.subject), dtype=int)
        positions[held] = np.arange(len(held))
        return cast(np.ndarray, Joined(parts)), positions[rows]

    def _part(self, subject: str, rows: np.ndarray, wait: bool) -> np.ndarray:
        name = digest(subject)
        folder = self.folder / f"{name}-{digest(self.study.content[rows].tolist())}"
        if not _is_whole(folder):
            with FileLock(self.folder / f"{name}.lock", blocking=wait):
                if not _is_whole(folder):
                    remove_folder(folder)
                    for outdated in self.folder.glob(f"{name}-*"):
                        with suppress(OSError):  # an earlier study may still have it mapped
                            remove_folder(outdated)
                    self._write(rows, folder)
        return mapped(folder / "inputs.npy")

    def _write(self, rows: np.ndarray, folder: Path) -> None:
        chunks = np.split(rows, range(CHUNK, len(rows), CHUNK))
        inputs = np.concatenate([self.transform(self.study.signals[each]) for each in chunks])
        with atomic(folder) as draft:
            draft.mkdir()
            np.save(draft / "inputs.npy", np.ascontiguousarray(inputs))
            write_json(draft / "sum.json", content_of(draft / "inputs.npy", draft / "checked"))


def defining_class(model: Any, method: str) -> type:
    """The class from which `model` has `method`."""
    return next(each for each in type(model).__mro__ if method in vars(each))


def shares_transform(model: Any) -> bool:
    """Whether `model.transform` treats each trial alone, and is known by what it makes of noise.

    Runs that differ elsewhere then share its cache. A class that overrides `transform`, or a
    classical model's `embed`, declares this with `shares_transform = True`.
    """
    from mibench.models.classical import Classical  # slow: SciPy

    methods = ["transform", "embed"] if isinstance(model, Classical) else ["transform"]
    owners = (defining_class(model, method) for method in methods)
    return all(each is Classical or vars(each).get("shares_transform") for each in owners)


def check_transform(model: Any, trial: np.ndarray) -> list[str]:
    """Try `model.transform` on `trial` (1, n_chans, n_times) and on noise. Returns notes."""
    name, noise = type(model).__name__, _noise(trial.shape[1:])
    try:
        model.transform(trial)
        alone, together = model.transform(noise[:1]), model.transform(noise)[:1]
    except MibenchError:
        raise
    except Exception as error:
        raise MibenchError(
            f"{name}.transform fails with {error!r}. It takes and returns NumPy arrays of float32, "
            f"here from the shape (n_trials, {', '.join(map(str, trial.shape[1:]))})."
        ) from error
    if np.allclose(alone, together, rtol=1e-3, atol=1e-4, equal_nan=True):
        return []
    return [
        f"{name}.transform gives different values for a trial depending on the other trials in the "
        "batch. Unless it is random, the scores use statistics of the test trials."
    ]


def _noise(shape: tuple[int, ...]) -> np.ndarray:
    return np.random.default_rng(0).standard_normal((2, *shape), np.float32)


def _is_whole(folder: Path) -> bool:
    try:
        expected = read_json(folder / "sum.json")
        return content_of(folder / "inputs.npy", folder / "checked") == expected
    except (MibenchError, OSError):
        return False
