"""The sets that need more than settings."""

import io
import zipfile
from collections import Counter
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from mibench.data.public.loader import Loader
from mibench.data.public.source import Public, Runs
from mibench.data.source import Recording
from mibench.errors import MibenchError


class PhysioNet(Public):
    """Chosen runs, named by their numbers. MOABB would fetch eight and renumber six."""

    # Odd runs are executed and even ones imagined; 3, 4, 7, 8, 11 and 12 are left against right.
    runs: Annotated[list[Annotated[int, Field(ge=3, le=14)]], Field(min_length=1)]

    def _loader(self, **arguments: Any) -> Loader:
        loader, runs = super()._loader(**arguments), sorted(set(self.runs))
        dataset = loader.dataset
        dataset.hand_runs = [run for run in runs if run % 4 in (3, 0)]
        dataset.feet_runs = [run for run in runs if run % 4 in (1, 2)]
        dataset.data_path = partial(dataset._load_data, runs=runs)
        return loader

    def _required(self, subject: str) -> list[Path]:
        names = [f"R{run:02d}" for run in sorted(set(self.runs))]
        return [
            path.with_name(path.name.replace("R*", name))
            for path in super()._required(subject)
            for name in names
        ]

    def _runs(self, subject: str, **arguments: Any) -> Runs:
        dataset = self._loader().dataset
        loaded = super()._runs(subject, **arguments).values()
        runs = dict(zip(dataset.hand_runs + dataset.feet_runs, loaded, strict=True))

        def convert(run: int) -> Recording:
            return replace(runs[run](), name=f"S{int(subject):03d}R{run:02d}.edf")

        return {("0", str(run)): partial(convert, run) for run in sorted(runs)}


class OpenBMIWithRest(Public):
    """MIN2Net's third class: the pause after a random half of each hand's trials."""

    rest_onset: float = 4.0  # seconds after the cue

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

    def _runs(self, subject: str, **arguments: Any) -> Runs:
        ((key, convert),) = super()._runs(subject, **arguments).items()
        return {key: lambda: self._add_test_trials(convert(), subject)}

    def _add_test_trials(self, recording: Recording, subject: str) -> Recording:
        from scipy.io import loadmat

        (archive,), (truth,) = self._required(subject), self._paths(self.optional_patterns, subject)
        if not truth.is_file():
            note = (
                f"{self.name} subject {subject}: only the {len(recording.labels)} labelled trials "
                f"are used. For the competition's test trials, put {truth.name} beside "
                f"{archive.name}."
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

    span: tuple[float, float]

    def _download(self, subject: str, **arguments: Any) -> list[Path]:
        # Latest first: the sessions that everyone has then prove that the download was finished.
        sessions = range(len(self.patterns) + len(self.optional_patterns), 0, -1)
        download = super()._download
        return [path for session in sessions for path in download(subject, sessions=[session])]

    def _loader(self, files: list[Path] | None = None, **arguments: Any) -> Loader:
        loader = super()._loader(interval=[0, self.span[1]], **arguments)
        if files:
            loader.dataset.data_path = lambda subject: files
        return loader

    def _runs(self, subject: str, **arguments: Any) -> Runs:
        read = super()._runs
        files = {path.stem.rpartition("_")[2]: path for path in self.files(subject)}

        def convert(session: str) -> Recording:
            return read(subject, files=[files[session]])[session, "0"]()

        return {(session, "0"): partial(convert, session) for session in files}

    def _count_notes(self, subject: str, cues: Counter[str], found: set[str]) -> list[str]:
        notes = super()._count_notes(subject, cues, found)
        few, many = len(self.patterns), len(self.patterns) + len(self.optional_patterns)
        if len(cues) not in (few, many):
            notes.append(
                f"{self.name} subject {subject} has {len(cues)} sessions, not {few} or {many}."
            )
        return notes
