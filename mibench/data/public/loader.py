"""The one module that calls MOABB: quietly, and away from the user's home."""

import io
import logging
import os
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from mibench.data.public.location import PATH_SETTING, path_settings
from mibench.data.source import Recording, natural_order
from mibench.errors import MibenchError, did_you_mean


class Loader:
    """A MOABB dataset class with its constructor's arguments. MOABB is imported on first use."""

    def __init__(self, name: str, arguments: dict[str, Any], data_dir: Path | None) -> None:
        self.name, self.arguments, self.data_dir = name, arguments, data_dir

    @cached_property
    def dataset(self) -> Any:
        with self._guard(
            f"MOABB cannot set up {self.name}", "Check dataset.name and dataset.arguments."
        ):
            from moabb.datasets.utils import dataset_list

            known = {each.__name__: each for each in dataset_list}
            if self.name not in known:
                raise MibenchError(
                    f"dataset.name={self.name} is not a class of moabb.datasets."
                    f"{did_you_mean(self.name, known) or ' The MOABB manual lists them.'}"
                )
            return known[self.name](**self.arguments)

    def download(self, subject: str, remedy: str) -> list[Path]:
        """Download those of the subject's files that are missing, and return all their paths."""
        dataset = self.dataset
        with self._guard(f"Cannot download subject {subject} of {self.name}", remedy):
            return list(_flatten(dataset.data_path(self._number(subject))))

    def read(self, subject: str, remedy: str) -> dict[tuple[str, str], Any]:
        """The subject's `mne.io.Raw` objects by session and run, in time order."""
        dataset, number = self.dataset, self._number(subject)
        with self._guard(f"MOABB cannot read subject {subject} of {self.name}", remedy):
            from moabb.datasets.preprocessing import FixedPipeline

            # The default pipeline shifts the markers, and loses those that it shifts too far.
            sessions = dataset.get_data([number], process_pipeline=FixedPipeline([]))[number]
        # MOABB starts each name with its place in time.
        return {
            (session, run): sessions[session][run]
            for session in natural_order(sessions)
            for run in natural_order(sessions[session])
        }

    def convert(self, raw: Any, name: str, cue: float | None) -> Recording:
        """EEG and EOG in microvolts, with a trial `cue` seconds after each marker of a class."""
        start, stop = self.dataset.interval
        notes = []
        if cue is None and (cue := max(start, 0)):
            notes.append(
                f"{self.name}: time zero is {cue:g} s after the file's marker, where MOABB's "
                "interval starts. If the cue comes at another time, set dataset.cue."
            )
        if raw.info["bads"]:
            notes.append(f"{name} marks {', '.join(raw.info['bads'])} as bad. They are kept.")
        types = dict(zip(raw.ch_names, raw.get_channel_types(), strict=True))
        ch_names = [channel for channel, kind in types.items() if kind in ("eeg", "eog")]
        with self._guard(f"Cannot read {name}", "If its file is damaged, delete it and run again."):
            markers, labels = _markers(raw, self.dataset.event_id)
            signals = raw.get_data([raw.ch_names.index(channel) for channel in ch_names])
        signals *= 1e6
        return Recording(
            name=name,
            signals=signals,
            sfreq=raw.info["sfreq"],
            ch_names=ch_names,
            labels=labels,
            onsets=markers + round(cue * raw.info["sfreq"]),
            tmax=stop - cue,
            eog=[channel for channel in ch_names if types[channel] == "eog"],
            notes=notes,
        )

    def _number(self, subject: str) -> Any:
        known = {str(number): number for number in self.dataset.subject_list}
        if subject not in known:
            raise MibenchError(
                f"MOABB's {self.name} has no subject {subject}. Choose among "
                f"{', '.join(known)} with subjects=[...]."
            )
        return known[subject]

    @contextmanager
    def _guard(self, failure: str, remedy: str) -> Iterator[None]:
        with _environment(self.data_dir), _silence():
            try:
                yield
            except MibenchError:
                raise
            except Exception as error:
                cause = " ".join(f"{type(error).__name__}: {error}".split())
                shown = cause if len(cause) < 200 else f"{cause[:200]}..."
                raise MibenchError(f"{failure} ({shown}). {remedy}") from error


def _markers(raw: Any, event_id: dict[str, Any]) -> tuple[np.ndarray, list[str]]:
    """Each class marker's sample and class. As in MOABB, stim channels outrank annotations."""
    import mne

    if "stim" in raw.get_channel_types():
        codes = event_id
        events = mne.find_events(raw, shortest_event=0, initial_event=True)
    else:
        codes = {name: code for code, name in enumerate(event_id, start=1)}
        marked = set(raw.annotations.description) & set(codes)
        events = mne.events_from_annotations(raw, codes)[0] if marked else np.empty((0, 3), int)
    classes = {code: name for name, each in codes.items() for code in np.atleast_1d(each)}
    events = events[np.isin(events[:, 2], list(classes))]
    return events[:, 0] - raw.first_samp, [classes[code] for code in events[:, 2]]


def _flatten(paths: Any) -> Iterator[Path]:
    """The files in whatever a `data_path` returns: files or folders, alone or nested."""
    if isinstance(paths, str | os.PathLike):
        yield from filter(Path.is_file, [Path(paths), *sorted(Path(paths).rglob("*"))])
    elif isinstance(paths, dict | list | tuple):
        for each in paths.values() if isinstance(paths, dict) else paths:
            yield from _flatten(each)


@contextmanager
def _environment(data_dir: Path | None) -> Iterator[None]:
    """Point MOABB at the data. Left alone, it asks a mirror first and writes MNE's settings."""
    values = {key: str(path) for key, path in path_settings(data_dir).items()}
    with tempfile.TemporaryDirectory() as home:
        values |= {"_MNE_FAKE_HOME_DIR": home, "MOABB_DOWNLOAD_PROVIDER": "upstream"}
        # MOABB imports Matplotlib, which would put a font list in the user's home.
        values["MPLCONFIGDIR"] = os.environ.get("MPLCONFIGDIR", home)
        replaced = [key for key in os.environ if key in values or PATH_SETTING.fullmatch(key)]
        before = {key: os.environ.pop(key) for key in replaced}
        os.environ.update(values)
        try:
            yield
        finally:
            for key in values:
                os.environ.pop(key, None)
            os.environ.update(before)


@contextmanager
def _silence() -> Iterator[None]:
    level = logging.root.manager.disable
    logging.disable()
    try:
        with (
            warnings.catch_warnings(action="ignore"),
            redirect_stdout(io.StringIO()),
            redirect_stderr(io.StringIO()),
        ):
            yield
    finally:
        logging.disable(level)
