"""Preprocessed trials and what is known about each."""

import sys
from dataclasses import dataclass, field
from functools import cache
from itertools import pairwise
from pathlib import Path
from typing import Any, Literal

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from mibench.data.identity import fingerprint
from mibench.storage import digest


def _unset() -> np.ndarray:
    return np.empty((0, 2), dtype=np.uint64)


@dataclass(frozen=True, kw_only=True)
class Trials:
    """A study's preprocessed trials, subject by subject in recorded order.

    Attributes
    ----------
    signals : ndarray of float32, shape (n_trials, n_chans, n_times)
        In microvolts, unless standardised or aligned. It may be a read-only view of the cache,
        of which only the rows that are indexed are read.
    labels : ndarray of int, shape (n_trials,)
        Positions in `classes`.
    subject, session, run : ndarray of str, shape (n_trials,)
        The names of each trial's subject, session and recording run.
    is_test : ndarray of bool, shape (n_trials,)
        Whether the trial is in the dataset's own test part.
    trial : ndarray of int, shape (n_trials,)
        Its number among the subject's trials. Dropped trials are counted.
    recording : ndarray of int, shape (n_trials,)
        The number of the first trial of its recording.
    onset : ndarray of float, shape (n_trials,)
        The cue's time in its recording, in seconds. NaN if unknown.
    name, content : ndarray of str, shape (n_trials,)
        Which raw samples the trial is (see `identity.py`), and the digest of its preprocessed
        signal.
    rejected : ndarray of bool, shape (n_trials,)
        Whether `preprocess.reject` or `preprocess.reject_marked` rejects it.
    artefact : ndarray of bool, shape (n_trials,)
        Whether it is left out of the alignment's mean, although it is not rejected.
    touches_test : ndarray of bool, shape (n_trials,)
        Whether a training trial runs into the test part.
    landmarks : ndarray of uint64, shape (n_landmarks, 2)
        The digest of a short stretch of raw signal, and the row of the trial that holds it.
    roots : ndarray, shape (n_trials, n_chans, n_chans), or None
        Roots of the covariances before alignment (see `align.py`). None without alignment.
    unfinished : ndarray of float32, shape (n_trials, any, n_times), or None
        If one of `preprocess.steps` learns, the trials just before that step, for each fold to
        finish. `signals` are then prepared as if there were no steps, and train no model.
    picked : list of str
        The channels before `preprocess.steps`. By default, they are `ch_names`.
    sfreq : float
        The sampling rate of `signals`, in Hz.
    tmin : float
        The time of the first sample, in seconds from the cue.
    ch_names, classes : list of str
        The names of the channels, and of the classes in label order.
    edges : {"extend", "wrap"}
        The value of `preprocess.edges`.
    recorded_sfreq : float
        The lowest sampling rate of any recording, in Hz.
    all_ch_names, eog : list of str
        All channels that could be picked, and the EOG channels among them.
    origins, contents : dict of str to str
        For each subject, the digest of its raw recordings and labels, and that of its signals.
    identity : str
        The digest of all these trials.
    files : dict of str to dict
        For each subject, the digest of each file that was read, by the file's name.
    continuous : bool
        Whether any trial was cut from a continuous recording.
    ordered : bool
        Whether the trials are in their recorded order, as far as the files tell.
    simulated : bool
        Whether the signals are simulated.
    notes, reading : list of str
        What the user must be told, and how the files were understood.
    """

    signals: np.ndarray
    labels: np.ndarray
    subject: np.ndarray
    session: np.ndarray
    run: np.ndarray
    is_test: np.ndarray
    trial: np.ndarray
    recording: np.ndarray
    onset: np.ndarray
    name: np.ndarray = field(default_factory=_unset)
    content: np.ndarray = field(default_factory=_unset)
    rejected: np.ndarray = field(default_factory=_unset)
    artefact: np.ndarray = field(default_factory=_unset)
    touches_test: np.ndarray = field(default_factory=_unset)
    landmarks: np.ndarray = field(default_factory=_unset)
    roots: np.ndarray | None = None
    unfinished: np.ndarray | None = None
    picked: list[str] = field(default_factory=list)
    sfreq: float
    tmin: float
    ch_names: list[str]
    classes: list[str]
    edges: Literal["extend", "wrap"] = "wrap"
    recorded_sfreq: float = 0.0
    all_ch_names: list[str] = field(default_factory=list)
    eog: list[str] = field(default_factory=list)
    origins: dict[str, str] = field(default_factory=dict)
    contents: dict[str, str] = field(default_factory=dict)
    identity: str = ""
    files: dict[str, dict[str, str]] = field(default_factory=dict)
    continuous: bool = False
    ordered: bool = True
    simulated: bool = False
    notes: list[str] = field(default_factory=list)
    reading: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        # Trials that were not read from recordings are known by their signals alone.
        if not len(self.content):
            content = np.array([fingerprint(trial) for trial in self.signals])
            object.__setattr__(self, "content", content)
            object.__setattr__(self, "name", content)
        if not self.picked:
            object.__setattr__(self, "picked", self.ch_names)
        for mask in ("rejected", "artefact", "touches_test"):
            if not len(getattr(self, mask)):
                object.__setattr__(self, mask, np.zeros(len(self), dtype=bool))

    def identity_of(self, subjects: list[str]) -> str:
        """The digest of these subjects' trials, as if there were no others."""
        rows = np.isin(self.subject, subjects)
        labels = np.array(self.classes)[self.labels]
        columns = (labels, self.session, self.run, self.is_test, self.trial)
        contents = [[subject, self.contents.get(subject)] for subject in subjects]
        described = [column[rows].tolist() for column in columns]
        return digest([contents, described, self.classes, self.ch_names])

    def __len__(self) -> int:
        return len(self.labels)

    @property
    def subjects(self) -> list[str]:
        return list(dict.fromkeys(self.subject.tolist()))

    @property
    def duration(self) -> float:
        return self.signals.shape[-1] / self.sfreq


def sorted_by_class(labels: np.ndarray) -> bool:
    """Whether the class changes far less often along `labels` than in a random order."""
    if len(labels) < 10:
        return False
    shares = np.unique(labels, return_counts=True)[1] / len(labels)
    return bool(np.mean(labels[1:] != labels[:-1]) < 0.3 * (1 - np.sum(shares**2)))


def session_numbers(trials: Trials) -> np.ndarray:
    """(n_trials,), from 0. Subjects never share a number, whatever their sessions are called."""
    subject, session = trials.subject, trials.session
    starts = np.flatnonzero(
        np.r_[True, (subject[1:] != subject[:-1]) | (session[1:] != session[:-1])]
    )
    pairs = list(zip(subject[starts].tolist(), session[starts].tolist(), strict=True))
    numbers = {pair: number for number, pair in enumerate(dict.fromkeys(pairs))}
    return np.repeat([numbers[pair] for pair in pairs], np.diff(starts, append=len(subject)))


def by_session(sessions: np.ndarray) -> list[np.ndarray]:
    """The positions of each session's trials, in the order in which the sessions first occur."""
    return [np.flatnonzero(sessions == each) for each in dict.fromkeys(sessions.tolist())]


class Joined(NDArrayOperatorsMixin):
    """The subjects' mapped files as one array, so that no trial is stored twice.

    It is read-only, of shape (n_trials, n_chans, ...). Choosing rows reads those rows alone.
    Anything else works as on an array, by reading the whole. `picks` orders each part's channels.
    """

    def __init__(self, parts: list[np.ndarray], picks: list[list[int]] | None = None) -> None:
        self.parts = parts
        self.picks = picks or [list(range(part.shape[1])) for part in parts]
        self.channels = [slice(None) if each == sorted(each) else each for each in self.picks]
        counts = [len(part) for part in parts]
        owners = np.repeat(np.arange(len(parts)), counts)
        # For each row, its part and its row there.
        self.places = np.column_stack([owners, np.concatenate([np.arange(n) for n in counts])])
        self.shape = (len(self.places), *parts[0].shape[1:])
        self.dtype, self.ndim = parts[0].dtype, parts[0].ndim

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, index: Any) -> np.ndarray:
        if isinstance(index, tuple):
            return np.asarray(self)[index]
        places = self.places[index]
        chosen = np.empty((places.size // 2, *self.shape[1:]), dtype=self.dtype)
        owners, rows = places.reshape(-1, 2).T
        # Neighbouring rows of one part are copied together.
        breaks = (np.flatnonzero(np.diff(owners) | (np.diff(rows) - 1)) + 1).tolist()
        for start, end in pairwise([0, *breaks, len(rows)] if len(rows) else []):
            owner, first = owners[start], rows[start]
            chosen[start:end] = self.parts[owner][first : first + end - start, self.channels[owner]]
        return chosen.reshape(*places.shape[:-1], *self.shape[1:])

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self[:], dtype=dtype)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        arrays = [np.asarray(each) if isinstance(each, Joined) else each for each in inputs]
        return getattr(ufunc, method)(*arrays, **options)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or not hasattr(np.ndarray, name):
            raise AttributeError(name)
        return getattr(np.asarray(self), name)


def mapped(file: Path) -> np.ndarray:
    _allow_open_files()
    return np.asarray(np.load(file, mmap_mode="r"))


@cache
def _allow_open_files() -> None:
    """Each map holds a file open, and a shell may allow as few as 256."""
    if sys.platform != "win32":
        import resource

        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        most = 10240 if hard == resource.RLIM_INFINITY else min(hard, 10240)
        if 0 <= soft < most:
            resource.setrlimit(resource.RLIMIT_NOFILE, (most, hard))
