"""Preprocessed trials and what is known about each."""

from dataclasses import dataclass, field

import numpy as np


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
    onset: np.ndarray  # the cue's time in its recording, in seconds; NaN for epochs
    sfreq: float
    tmin: float
    ch_names: list[str]
    classes: list[str]
    recorded_sfreq: float = 0.0  # the lowest rate of any recording
    all_ch_names: list[str] = field(default_factory=list)  # all that could be picked, EOG too
    eog: list[str] = field(default_factory=list)
    # Digests of each subject's raw recordings, whatever the preprocessing, and of these trials.
    origins: dict[str, str] = field(default_factory=dict)
    identity: str = ""
    simulated: bool = False
    notes: list[str] = field(default_factory=list)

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
