"""What every source of EEG hands to the rest of the package."""

import re
from abc import abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, ClassVar, Self

import numpy as np
from pydantic import PositiveFloat, PositiveInt

from mibench.errors import MibenchError
from mibench.settings import Preprocess, Section, UserPath, locate


@dataclass(frozen=True, kw_only=True)
class Recording:
    """One continuous recording run, or one file of epochs, not yet preprocessed.

    Attributes
    ----------
    name : str
        The file's name, for messages.
    signals : ndarray, shape (n_chans, n_samples) or (n_trials, n_chans, n_times)
        In microvolts. A continuous recording has two axes and needs `onsets`.
    sfreq : float
        The sampling rate, in Hz.
    ch_names : sequence of str, length n_chans
        The channels' names.
    labels : sequence of str, length n_trials
        Each trial's class.
    onsets : ndarray of int, shape (n_trials,), or None
        Each cue's sample in a continuous recording. None for epochs.
    tmin : float
        For epochs, the time of the first sample, in seconds from the cue.
    tmax : float
        For a continuous recording, where a trial ends, in seconds from the cue, unless
        `preprocess.tmax` is set.
    session, run : str
        The names of the session and of the recording run.
    is_test : bool or ndarray of bool, shape (n_trials,)
        Whether all trials, or each, belong to the dataset's own test part.
    eog : sequence of str
        Those of `ch_names` that are used only when asked for by name.
    notes : sequence of str
        What the user must be told.
    reading : sequence of str
        The layout, columns and time zero that were found, for `mibench inspect`.
    positions : ndarray, shape (n_trials,), or None
        For epochs, each cue's time in its recording, in seconds.
    ordered : bool
        False if the place of these trials among those of other classes is made up.
    rejected : bool or ndarray of bool, shape (n_trials,)
        The trials that the file itself marks as artefacts.
    bad_spans : sequence of (float, float)
        For a continuous recording, the start and end of each span annotated as bad, in seconds.
    """

    name: str
    signals: np.ndarray
    sfreq: float
    ch_names: Sequence[str]
    labels: Sequence[str]
    onsets: np.ndarray | None = None
    tmin: float = 0.0
    tmax: float = 4.0
    session: str = "0"
    run: str = "0"
    is_test: bool | np.ndarray = False
    eog: Sequence[str] = ()
    notes: Sequence[str] = field(default_factory=tuple)
    reading: Sequence[str] = ()
    positions: np.ndarray | None = None
    ordered: bool = True
    rejected: bool | np.ndarray = False
    bad_spans: Sequence[tuple[float, float]] = ()

    @classmethod
    def from_epochs(
        cls, epochs: Any, sfreq: float | None, ch_names: Sequence[str] | None, tmin: float
    ) -> "Recording":
        """Unlabelled MNE Epochs, or microvolts (n_trials, n_chans, n_samples) as described."""
        others: list[str] = []
        if hasattr(epochs, "get_data") and not hasattr(epochs, "tmin"):
            raise MibenchError(
                "Trials are needed here, not a continuous recording. Cut it with mne.Epochs first, "
                "or give its file to `mibench predict`."
            )
        if hasattr(epochs, "get_data"):
            sfreq, ch_names, tmin = epochs.info["sfreq"], epochs.ch_names, epochs.tmin
            kinds = zip(epochs.ch_names, epochs.get_channel_types(), strict=True)
            others = [name for name, kind in kinds if kind != "eeg"]
            epochs = epochs.get_data() * 1e6
        signals = np.asarray(epochs)
        if sfreq is None:
            raise MibenchError("An array does not store its sampling rate. Pass sfreq=...")
        if (
            signals.ndim != 3
            or not signals.size
            or (ch_names and len(ch_names) != signals.shape[1])
        ):
            raise MibenchError(
                f"Expected (n_trials, {len(ch_names) if ch_names else 'n_chans'}, n_samples), got "
                f"{signals.shape}. Reshape the array, or name its channels with ch_names=[...]."
            )
        if 0 < signals.std() < 1e-2:
            raise MibenchError(
                "These signals look like volts. Multiply them by 1e6 for microvolts."
            )
        return cls(
            name="The input",
            signals=signals,
            sfreq=sfreq,
            ch_names=ch_names or [f"ch{number + 1}" for number in range(signals.shape[1])],
            labels=[""] * len(signals),
            tmin=tmin,
            eog=others,
        )


class Nominal(Section):
    """A usual subject's size, for estimates before any is downloaded."""

    n_train: PositiveFloat  # trials of each class, outside the test part
    n_test: PositiveFloat  # and within it
    n_sessions: PositiveInt
    n_chans: PositiveInt


class Source(Section):
    """A dataset. Its fields are the `dataset.*` settings.

    A subclass defines `subjects` and `recordings`. The second yields `Recording` objects whose
    signals are in microvolts, of shape (n_chans, n_samples) or (n_trials, n_chans, n_times). A
    subclass that reads files also defines `files`, so that the cache notices when one changes.

    Parameters
    ----------
    data_dir : Path or None
        The folder for downloaded files.

    Attributes
    ----------
    results_version : int
        Raised when a change to a built-in class changes its trials.
    simulated : bool
        Whether the signals are simulated, in which case every score is marked.
    incidental : set of str
        The settings that change no trial, and so are not part of the cache's key.
    """

    results_version: ClassVar[int] = 1
    simulated: ClassVar[bool] = False
    incidental: ClassVar[set[str]] = {"data_dir"}

    data_dir: UserPath | None = None

    @abstractmethod
    def subjects(self) -> list[str]:
        """The names of all subjects, in order. Keep it quick, since every run calls it."""

    @abstractmethod
    def recordings(self, subject: str) -> Iterator[Recording]:
        """A subject's recordings in the order in which they were made, read one at a time."""

    @property
    def reads_in_parallel(self) -> bool:
        """Whether other processes may read its subjects side by side, once these have arrived."""
        return False

    def given(self, steps: Preprocess) -> Self:
        """This source, knowing which channels the preprocessing names."""
        return self

    def code_targets(self) -> list[str]:
        """The classes and functions whose code decides its recordings, by their import paths."""
        return [f"{type(self).__module__}.{type(self).__name__}"]

    def class_names(self) -> list[str] | None:
        """The classes in label order, or None for all that are found, sorted."""
        return None

    def files(self, subject: str) -> list[Path]:
        """The files that `recordings` reads. If one changes, the trials are prepared again."""
        return []

    def fetch(self, subjects: Sequence[str]) -> None:
        """Download those of the subjects' files that are missing. Quick if none is."""

    def missing(self, subject: str) -> bool:
        """Whether a download must come before `recordings`. Quick, and never uses the network."""
        return False

    def download_bytes(self, subjects: Sequence[str]) -> float | None:
        """Roughly the room that reading `subjects` would fill; None if unknown. No network."""
        return None if any(map(self.missing, subjects)) else 0

    def nominal_size(self) -> Nominal | None:
        return None

    def arrivals(self, subjects: Sequence[str]) -> Iterator[str]:
        """Each of `subjects`, in any order, as soon as its files are here."""
        self.fetch(subjects)
        yield from subjects

    def release(self, subject: str) -> None:
        """The subject's trials are prepared, and its files are no longer needed."""


def make_source(dataset: dict[str, Any], data_dir: Path | None = None) -> Source:
    """The source that a `dataset` config describes."""
    values = {"data_dir": data_dir, **dataset}
    return locate(values.pop("_target_")).parse(values, "dataset")


def source_settings(dataset: dict[str, Any]) -> dict[str, Any]:
    """Those of a `dataset` config that can change its trials, with defaults filled in."""
    try:
        source = make_source(dataset)
    except MibenchError:
        return dataset  # a stored run's source may be out of reach
    return {"_target_": type(source).__name__} | source.model_dump(
        mode="json", exclude=source.incidental
    )


def natural_order(names: Iterable[str]) -> list[str]:
    """Distinct names, sorted so that S2 comes before S10."""

    def key(name: str) -> tuple[list[str | int], str]:
        parts = re.split(r"([0-9]+)", name.casefold())
        return [int(part) if index % 2 else part for index, part in enumerate(parts)], name

    return sorted(set(names), key=key)


def match_names(wanted: Iterable[str], known: Sequence[str], key: str) -> list[str]:
    """The known names that the setting `key` asks for, in their own order.

    The command line turns `01` into 1, so a number also matches `01`, `S01` and `sub-01`.
    """
    chosen = set()
    for name in wanted:
        pattern = rf"\D*0*{int(name)}" if name.isdecimal() else re.escape(name)
        matches = [other for other in known if re.fullmatch(pattern, other, re.IGNORECASE)]
        if name not in known and len(matches) != 1:
            shown = known if len(known) <= 20 else [*known[:10], "...", known[-1]]
            problem = "is ambiguous" if matches else "does not exist"
            raise MibenchError(f"{key}: {name} {problem}. Choose from {', '.join(shown)}.")
        chosen.add(name if name in known else matches[0])
    return [name for name in known if name in chosen]
