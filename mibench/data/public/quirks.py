"""The sets that need more than settings."""

import io
import zipfile
from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Annotated, Any, ClassVar

import numpy as np
from pydantic import Field

from mibench.data.public.hosts import Hosts, Remote
from mibench.data.public.loader import Key, MoabbLoader, PhysioNetLoader
from mibench.data.public.source import Public, Runs
from mibench.data.public.stored import Url, expand
from mibench.data.source import Recording
from mibench.errors import MibenchError


class PhysioNet(Public):
    """Chosen runs, named by their numbers. MOABB would fetch eight and renumber six."""

    runs: Annotated[list[Annotated[int, Field(ge=3, le=14)]], Field(min_length=1)]
    """PhysioNet's numbers of the runs to use, from 3 to 14. Odd runs are executed movements, and
    even runs are imagined. Runs 3, 4, 7, 8, 11 and 12 are left against right fist.
    """

    def _loader(self, **arguments: Any) -> MoabbLoader:
        loader = PhysioNetLoader(self.name, self.arguments | arguments, self.data_dir)
        loader.numbers = sorted(set(self.runs))
        return loader

    def _required(self, subject: str) -> list[str]:
        names, runs = super()._required(subject), sorted(set(self.runs))
        return [name.replace("R*", f"R{run:02d}") for name in names for run in runs]

    def _runs(self, subject: str, files: Mapping[str, Path]) -> Runs:
        runs = super()._runs(subject, files)

        def convert(key: Key) -> Recording:
            return replace(runs[key](), name=f"S{int(subject):03d}R{int(key[1]):02d}.edf")

        return {key: partial(convert, key) for key in runs}


class OpenBMIWithRest(Public):
    """MIN2Net's third class: the pause after a random half of each hand's trials."""

    rest_onset: float = 4.0
    """The seconds from a cue to the start of the rest trial that follows it."""

    def _offered_classes(self) -> list[str]:
        return [*super()._offered_classes(), "rest"]

    def _standardise(self, recording: Recording) -> Recording:
        assert recording.onsets is not None
        labels = np.array(recording.labels, dtype=str)
        cues = {hand: recording.onsets[labels == hand] for hand in ("right_hand", "left_hand")}
        # The half that scikit-learn's train_test_split keeps at the published random state.
        halves = [
            onsets[np.random.RandomState(42).permutation(len(onsets))[(len(onsets) + 1) // 2 :]]
            for onsets in cues.values()
        ]
        cues["rest"] = np.concatenate(halves) + round(self.rest_onset * recording.sfreq)
        names = [name for name, onsets in cues.items() for _ in onsets]
        onsets = np.concatenate(list(cues.values()))
        return super()._standardise(replace(recording, labels=names, onsets=onsets))


class CompetitionIVa(Public):
    """BCI Competition III IVa, whose test labels were published apart from its signals."""

    incidental: ClassVar[set[str]] = Public.incidental | {"labels_url"}

    true_labels: bool = False
    """Require the labels of the competition's test trials, and download them if they are missing.
    Otherwise they are used only if they are already there.
    """
    labels_url: Url = "https://www.bbci.de/competition/iii/results/berlin_IVa"
    """The address from which those labels are downloaded."""

    def _required(self, subject: str) -> list[str]:
        names = super()._required(subject)
        if self.true_labels:
            names += expand(self.optional_patterns, subject)
        return names

    def _remotes(
        self, subject: str, hosts: Hosts, loader: MoabbLoader, url: str
    ) -> dict[str, Remote | None]:
        remotes = super()._remotes(subject, hosts, loader, url)
        for name in remotes.keys() & expand(self.optional_patterns, subject):
            remotes[name] = loader.upstream(self.labels_url.rstrip("/"), name)
        return remotes

    def _runs(self, subject: str, files: Mapping[str, Path]) -> Runs:
        ((key, convert),) = super()._runs(subject, files).items()
        return {key: lambda: self._add_test_trials(convert(), subject, files)}

    def _add_test_trials(
        self, recording: Recording, subject: str, files: Mapping[str, Path]
    ) -> Recording:
        from scipy.io import loadmat

        archive = files[self._required(subject)[0]]
        (truth_name,) = expand(self.optional_patterns, subject)
        truth = files.get(truth_name)
        if truth is None:
            note = (
                f"{self.name} subject {subject}: only the {len(recording.labels)} labelled trials "
                "are used. For the competition's test trials, set dataset.true_labels=true, which "
                f"downloads {truth_name}."
            )
            return replace(recording, notes=[*recording.notes, note])
        with zipfile.ZipFile(archive) as folder:
            content = folder.read(next(name for name in folder.namelist() if name.endswith(".mat")))
        markers = loadmat(io.BytesIO(content), variable_names=["mrk"], simplify_cells=True)["mrk"]
        is_test = np.isnan(markers["y"])
        try:
            codes = loadmat(truth, simplify_cells=True)["true_y"]
            agree = np.array_equal(codes[~is_test], markers["y"][~is_test])
            labels = [{1: "right_hand", 2: "feet"}[code] for code in codes]
        except Exception:
            agree = False
        if not agree:
            raise MibenchError(
                f"{truth} does not hold the labels (`true_y`) of {archive.name}. Replace it with "
                "this subject's file from the competition's results page, or remove it."
            )
        onsets = markers["pos"].astype(int) + round((self.cue or 0) * recording.sfreq)
        return replace(recording, labels=labels, onsets=onsets, is_test=is_test)


class Stieger(Public):
    """Stieger2021, read a session at a time and without asking the server for its file list."""

    results_version: ClassVar[int] = 2
    feedback_onset: ClassVar[float] = 2.0  # seconds after the cue

    span: tuple[float, float]
    url: Url | None = "https://ndownloader.figshare.com/files"

    def _remotes(
        self, subject: str, hosts: Hosts, loader: MoabbLoader, url: str
    ) -> dict[str, Remote | None]:
        required = self._required(subject)
        # Latest first: the sessions that everyone has then prove that the download was finished.
        names = (required + expand(self.optional_patterns, subject))[::-1]
        if hosts.provider == "nemar" or hosts.mirrored.keys() >= set(required):
            return {name: None for name in names if name in required or name in hosts.mirrored}
        remotes = {name: loader.upstream(url, name) for name in names}
        return {name: remote for name, remote in remotes.items() if remote or name in required}

    def _loader(self, **arguments: Any) -> MoabbLoader:
        # MOABB compares the interval's end with the duration of the feedback, not of the trial.
        shortest_feedback = max(self.span[1] - self.feedback_onset, 0)
        return super()._loader(interval=[0, shortest_feedback], **arguments)

    def _runs(self, subject: str, files: Mapping[str, Path]) -> Runs:
        read = super()._runs
        sessions = {path.stem.rpartition("_")[2]: {name: path} for name, path in files.items()}

        def convert(session: str) -> Recording:
            return replace(read(subject, sessions[session])[session, "0"](), tmax=self.span[1])

        return {(session, "0"): partial(convert, session) for session in sessions}

    def _count_fault(self, subject: str, counts: list[int]) -> str | None:
        """Nearly every session loses some trials, so only the loss of most is worth a warning."""
        due = self.n_trials_by_subject.get(subject, self.n_trials)
        if due is None or np.all(2 * np.array(counts) >= np.min(due)):
            return None
        return (
            f"keeps fewer than half of some sessions' trials ({' + '.join(map(str, counts))} "
            "remain). An earlier end of dataset.span keeps more"
        )

    def _count_notes(self, subject: str, cues: Counter[str], found: set[str]) -> list[str]:
        notes = super()._count_notes(subject, cues, found)
        few, many = len(self.patterns), len(self.patterns) + len(self.optional_patterns)
        if len(cues) not in (few, many):
            notes.append(
                f"{self.name} subject {subject} has {len(cues)} sessions, not {few} or {many}."
            )
        return notes
