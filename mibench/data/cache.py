"""Prepared trials on disk, and a listing of the cache for a user to see and trim."""

import logging
import time
from collections.abc import Sequence
from contextlib import closing, suppress
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

from mibench._versions import raised
from mibench.code import Code, load_code
from mibench.code._modules import is_ours
from mibench.data._chain import check_steps
from mibench.data.source import Source, match_names
from mibench.data.subject import ARRAYS, Prepared, assemble, prepare_subject
from mibench.data.trials import Trials
from mibench.data.workers import prepared_ahead
from mibench.errors import MibenchError
from mibench.provenance import versions
from mibench.settings import Preprocess, targets_in
from mibench.storage import (
    atomic,
    changed_ns,
    digest,
    file_sha256,
    read_json,
    remove_folder,
    write_json,
)

CACHE_FORMAT = 5  # of the files; a change to the trials raises a results version instead
AFTER_CACHE = {"reject", "reject_marked", "reject_test"}
_BEFORE_ALIGNMENT = {"reject", "reject_marked"}  # a rejected trial is in no session's mean

SECONDS_A_DAY = 86400
KINDS = ("trials", "inputs", "stages")

log = logging.getLogger(__name__)


def load_trials(
    source: Source,
    steps: Preprocess,
    cache_dir: Path,
    subjects: Sequence[str] | None = None,
    also: Sequence[Preprocess] = (),
    n_jobs: int = 1,
) -> Trials:
    """The trials of `subjects` (default: all). Only what `cache_dir` lacks is computed.

    A subject that has to be read is prepared by `also` too, before its files are released.
    Up to `n_jobs` subjects are prepared at a time.
    """
    cache = TrialCache.of(source, steps, cache_dir)
    found = {subject: cache.find(subject) for subject in chosen_subjects(source, subjects)}
    lacking = [subject for subject, prepared in found.items() if prepared is None]
    others = [TrialCache.of(source, each, cache_dir) for each in also]
    for subject in found:
        # An interrupted command may have prepared it, and not come to release its files.
        if found[subject] and all(other.find(subject) for other in others):
            source.release(subject)
    if lacking:
        check_steps(steps)
        arrivals, prepare = source.arrivals(lacking), partial(_fill, source, steps, cache_dir)
        ready = prepared_ahead(source, arrivals, len(lacking), prepare, n_jobs)
        with closing(arrivals), closing(ready):  # type: ignore[type-var]
            for number, subject in enumerate(ready, start=1):
                log.info("Preparing subject %s (%d of %d)", subject, number, len(lacking))
                found[subject] = cache.prepare(subject)
                for other in others:
                    with suppress(MibenchError):  # told when that study is loaded
                        other.prepare(subject)
                source.release(subject)
    trials = assemble(source, steps, {name: each for name, each in found.items() if each})
    files = {
        subject: {
            _name_of(file, source): content_of(file, cache_dir / "files")
            for file in source.files(subject)
        }
        for subject in found
        if not source.missing(subject)
    }
    return replace(trials, files=files)


def _name_of(file: Path, source: Source) -> str:
    """A name that stays the same when the dataset's folder is moved."""
    folder = getattr(source, "path", None)
    if folder and Path(folder) in file.parents:
        return file.relative_to(folder).as_posix()
    return file.name


def _fill(source: Source, steps: Preprocess, cache_dir: Path, subject: str) -> None:
    # A worker finds the folder by itself, so that code which was edited meanwhile fills another.
    TrialCache.of(source, steps, cache_dir).prepare(subject)


def unprepared(
    source: Source, steps: Preprocess, cache_dir: Path, subjects: Sequence[str] | None = None
) -> list[str]:
    """Those of `subjects` that the cache cannot serve."""
    cache = TrialCache.of(source, steps, cache_dir)
    return [subject for subject in chosen_subjects(source, subjects) if cache.find(subject) is None]


def chosen_subjects(source: Source, subjects: Sequence[str] | None) -> list[str]:
    known = source.subjects()
    return known if subjects is None else match_names(subjects, known, "subjects")


def data_components(source: Source, steps: Preprocess) -> list[str]:
    """The components that prepare these trials, by the names of their results versions."""
    ours = [each for each in type(source).__mro__ if is_ours(each.__module__)]
    optional = ["alignment"] * steps.aligned + ["steps"] * bool(steps.steps)
    return [f"dataset {ours[0].__name__}", "preprocessing", *optional]


def _preparing_code(source: Source, steps: Preprocess) -> Code:
    """The user's code of `source` and `steps`, and any edits to mibench's data modules."""
    targets = [*source.code_targets(), "mibench.data.subject.Record"]
    code, ours = load_code(targets + targets_in(steps.steps)), ("mibench.data.", "mibench.steps")
    # Preparing again can mean a long download, which an edit to `settings.py` must not cause.
    return {k: v for k, v in code.items() if k.startswith(ours) or not is_ours(k)}


@dataclass(frozen=True)
class TrialCache:
    """One source's subjects under one preprocessing, each as `<subject>-<its files' content>`."""

    source: Source
    steps: Preprocess
    folder: Path

    @classmethod
    def of(cls, source: Source, steps: Preprocess, cache_dir: Path) -> "TrialCache":
        key = [
            CACHE_FORMAT,
            [versions()[library] for library in ("mne", "moabb", "scipy")],
            _preparing_code(source, steps) | raised(data_components(source, steps)),
            type(source).__name__,
            source.digested(exclude=source.incidental),
            steps.digested(
                exclude=AFTER_CACHE - _BEFORE_ALIGNMENT if steps.aligned else AFTER_CACHE
            ),
        ]
        return cls(source, steps, cache_dir / "trials" / digest(key))

    def find(self, subject: str) -> Prepared | None:
        """The subject's trials, if they are whole and of today's files, or the files are gone."""
        if self.source.missing(subject):
            candidates = self._versions(subject)
        else:
            candidates = [self._place(subject)]
        for folder in filter(Path.is_dir, candidates):
            try:
                prepared = _read_checked(folder)
            except (MibenchError, OSError):
                log.warning(
                    "The cached trials of subject %s are damaged, so they are prepared again.",
                    subject,
                )
                remove_folder(folder)
                continue
            with suppress(OSError):
                (self.folder / "about.json").touch()  # its time says when it was last used
            return prepared
        return None

    def peek(self, subject: str) -> Prepared | None:
        """As `find`, but it checks no sums and changes no file."""
        folders = self._versions(subject)
        if folders and not self.source.missing(subject):
            folders = [self._place(subject, remember=False)]
        for folder in folders:
            with suppress(MibenchError, OSError, ValueError, EOFError):
                return Prepared.read(folder)
        return None

    def prepare(self, subject: str) -> Prepared:
        if prepared := self.find(subject):
            return prepared
        folder = self._place(subject)
        # Sums depend on the number of threads, and workers that each took all cores would crawl.
        with _thread_pools().limit(limits=1):
            signals, record = prepare_subject(self.source, subject, self.steps)
        with atomic(folder) as draft:
            arrays = {name: record.pop(name) for name in ARRAYS if name in record}
            write_json(draft / "record.json", record)
            for name, array in ({"signals": signals} | arrays).items():
                np.save(draft / f"{name}.npy", array)
            write_json(draft / "sums.json", {file.name: _sum(file) for file in draft.iterdir()})
        for outdated in set(self._versions(subject)) - {folder}:
            with suppress(OSError):  # an earlier study may still have it mapped
                remove_folder(outdated)
        about = {
            "source": type(self.source).__name__,
            "dataset": self.source.digested(exclude=self.source.incidental),
            "preprocess": self.steps.model_dump(mode="json"),
            "files_kept": getattr(self.source, "keep_files", True),
        }
        write_json(self.folder / "about.json", about)
        return Prepared.read(folder)

    def _versions(self, subject: str) -> list[Path]:
        return sorted(self.folder.glob(f"{digest(subject)}-*"))

    def _place(self, subject: str, remember: bool = True) -> Path:
        memos, files = self.folder.parents[1] / "files", self.source.files(subject)
        contents = [[str(file), content_of(file, memos, remember)] for file in files]
        return self.folder / f"{digest(subject)}-{digest(contents)}"


@lru_cache
def _thread_pools() -> ThreadpoolController:
    import_module("scipy.linalg")  # it brings a BLAS of its own, which must be there to be limited
    return ThreadpoolController()


def _read_checked(folder: Path) -> Prepared:
    for name, expected in read_json(folder / "sums.json").items():
        if content_of(folder / name, folder / "checked") != expected:
            raise MibenchError(f"{folder / name} is damaged.")
    return Prepared.read(folder)


def _sum(file: Path) -> str:
    return file_sha256(file)[:16]


def content_of(file: Path, memos: Path, remember: bool = True) -> str:
    """The digest of a file's bytes, which are read again only if its size or times changed."""
    status, memo = file.stat(), memos / f"{digest(str(file))}.json"
    stamp = f"{status.st_size} {status.st_mtime_ns} {changed_ns(file)}"
    with suppress(MibenchError, KeyError):
        return read_json(memo)[stamp]
    content = _sum(file)
    if remember:
        with suppress(OSError):
            write_json(memo, {stamp: content})
    return content


@dataclass(frozen=True)
class CacheFolder:
    """A dataset's subjects under one preprocessing, folds' shared work, or what is of no use."""

    folder: Path
    about: dict[str, Any]  # empty if it is of no use
    n_subjects: int
    n_bytes: int
    idle_days: float

    @property
    def only_copy(self) -> bool:
        """Whether its downloads were deleted, so that preparing it again fetches them again."""
        return not self.about.get("files_kept", True)

    def remove(self) -> None:
        remove_folder(self.folder)


def mark_used(folder: Path, about: dict[str, Any]) -> None:
    """Describe an entry in its `about.json`, whose time says when it was last used."""
    file = folder / "about.json"
    try:
        read_json(file)
    except MibenchError:
        write_json(file, about)
    else:
        file.touch()


def entries(cache_dir: Path) -> list[CacheFolder]:
    """The most recently used first."""
    earlier_layout = [cache_dir / "subjects", cache_dir / "studies"]
    current = [each for kind in KINDS for each in cache_dir.glob(f"{kind}/*")]
    folders = filter(Path.is_dir, [*current, *earlier_layout])
    return sorted(map(_entry, folders), key=lambda entry: entry.idle_days)


def _entry(folder: Path) -> CacheFolder:
    try:
        about, used = read_json(folder / "about.json"), (folder / "about.json").stat().st_mtime
    except MibenchError:
        about, used = {}, folder.stat().st_mtime
    n_bytes = sum(file.stat().st_size for file in folder.rglob("*") if file.is_file())
    n_subjects = len({file.parent for file in folder.glob("[!.]*/*.npy")})
    return CacheFolder(folder, about, n_subjects, n_bytes, (time.time() - used) / SECONDS_A_DAY)
