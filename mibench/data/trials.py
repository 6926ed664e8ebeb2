"""Preprocessed trials and what is known about each."""

from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from mibench.data.identity import fingerprint
from mibench.storage import digest


def _unset() -> np.ndarray:
    return np.empty((0, 2), dtype=np.uint64)


@dataclass(frozen=True, kw_only=True)
class Trials:
    """A study's trials, subject by subject in recorded order. Arrays have one row a trial."""

    signals: np.ndarray  # (n_trials, n_chans, n_times) float32; microvolts unless standardised
    labels: np.ndarray  # positions in `classes`
    subject: np.ndarray
    session: np.ndarray
    run: np.ndarray
    is_test: np.ndarray  # whether the trial is in the dataset's own test part
    trial: np.ndarray  # its number among the subject's trials, dropped ones counted
    recording: np.ndarray  # the number of the first trial of its recording
    onset: np.ndarray  # the cue's time in its recording, in seconds; NaN if unknown
    name: np.ndarray = field(default_factory=_unset)  # which raw samples it is; see `identity.py`
    content: np.ndarray = field(default_factory=_unset)  # the digest of its preprocessed signal
    rejected: np.ndarray = field(default_factory=_unset)  # by `preprocess.reject` or its file
    artefact: np.ndarray = field(default_factory=_unset)  # not rejected, but in no alignment's mean
    touches_test: np.ndarray = field(default_factory=_unset)  # it runs into the test part
    landmarks: np.ndarray = field(default_factory=_unset)  # rows of (digest, trial's row)
    roots: np.ndarray | None = None  # of the covariances before alignment; see `reference.py`
    sfreq: float
    tmin: float
    ch_names: list[str]
    classes: list[str]
    edges: Literal["extend", "wrap"] = "wrap"  # as `preprocess.edges`
    recorded_sfreq: float = 0.0  # the lowest rate of any recording
    all_ch_names: list[str] = field(default_factory=list)  # all that could be picked, EOG too
    eog: list[str] = field(default_factory=list)
    # Digests of each subject's raw recordings and labels, of its signals, and of all these trials.
    origins: dict[str, str] = field(default_factory=dict)
    contents: dict[str, str] = field(default_factory=dict)
    identity: str = ""
    # For each subject, the digest of each file that was read, by its name.
    files: dict[str, dict[str, str]] = field(default_factory=dict)
    continuous: bool = False  # whether any trial was cut from a continuous recording
    ordered: bool = True  # whether their order is the recorded one, as far as the files tell
    simulated: bool = False
    notes: list[str] = field(default_factory=list)
    reading: list[str] = field(default_factory=list)  # how the files were understood

    def __post_init__(self) -> None:
        # Trials that were not read from recordings are known by their signals alone.
        if not len(self.content):
            content = np.array([fingerprint(trial) for trial in self.signals])
            object.__setattr__(self, "content", content)
            object.__setattr__(self, "name", content)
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
