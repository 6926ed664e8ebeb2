"""Calling a MOABB dataset class, and turning what it returns into recordings.

The subclasses are for sets that MOABB would read all at once, or whose files it finds in a way of
its own. Each gives the values that MOABB gives.
"""

import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from functools import cached_property, partial
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np

from mibench._garbage import importing
from mibench.data.public import confine
from mibench.data.public.hosts import Hosts, Remote, create_folder, dataset_root, nemar_folders
from mibench.data.source import Recording, natural_order
from mibench.errors import MibenchError, did_you_mean

Key = tuple[str, str]  # session, run
Raws = dict[Key, Callable[[], Any]]  # each gives an `mne.io.Raw`, once


class NotHere(MibenchError):
    """MOABB would have used the network."""


class MoabbLoader:
    """A MOABB dataset class with its constructor's arguments. MOABB is imported on first use."""

    def __init__(self, name: str, arguments: dict[str, Any], data_dir: Path | None) -> None:
        self.name, self.arguments, self.data_dir = name, arguments, data_dir
        self.files: Mapping[str, Path] = {}  # a subject's, by the authors' names, where known
        self.fetch: confine.Fetch | None = None  # without it, the network is out of reach
        self.verify_tls = True

    @cached_property
    def dataset(self) -> Any:
        with self._guard(
            f"MOABB cannot set up {self.name}", "Check dataset.name and dataset.arguments."
        ):
            with importing():
                from moabb.datasets.utils import dataset_list

            known = {each.__name__: each for each in dataset_list}
            if self.name not in known:
                raise MibenchError(
                    f"dataset.name={self.name} is not a class of moabb.datasets."
                    f"{did_you_mean(self.name, known) or ' The MOABB manual lists them.'}"
                )
            return known[self.name](**self.arguments)

    @property
    def facts(self) -> Any:
        """What has the dataset's `event_id`, `interval` and `subject_list`."""
        return self.dataset

    def upstream(self, url: str, name: str) -> Remote | None:
        """The file `name` on the authors' host at `url`, unless that is known to lack it."""
        return Remote((f"{url}/{name}",))

    def paths(self, subject: str, remedy: str) -> list[Path]:
        """The subject's files as MOABB names them, which it cannot do without having them."""
        number = self._number(subject)
        with self._access(f"MOABB cannot get subject {subject} of {self.name}", remedy):
            return list(_flatten(self.dataset.data_path(number)))

    def allow_downloads(self, hosts: Hosts, keep_files: bool = True) -> None:
        """From now on, download each file that MOABB asks for and that is not here."""
        from mibench.data.public.download import fetch_file

        create_folder(dataset_root(self.data_dir))
        self.fetch, self.verify_tls = partial(fetch_file, hosts, keep_files), hosts.verify_tls

    def download(self, subject: str, remedy: str) -> list[Path]:
        """Download those of the subject's files that are missing, and return all their paths."""
        if not self.fetch:
            self.allow_downloads(Hosts(self.name, self.dataset.nemar_id))
        return self.paths(subject, remedy)

    def read(self, subject: str, remedy: str) -> dict[Key, Any]:
        """The subject's `mne.io.Raw` objects by session and run, in time order, all at once."""
        return {key: raw() for key, raw in self.runs(subject, remedy).items()}

    def runs(self, subject: str, remedy: str) -> Raws:
        """The subject's runs in time order."""
        number = self._number(subject)
        access = partial(
            self._access, f"MOABB cannot read subject {subject} of {self.name}", remedy
        )

        def read_run(raw: Callable[[], Any]) -> Any:
            with access():
                return raw()

        with access():
            raws = self._raws(number)
        return {key: partial(read_run, raw) for key, raw in raws.items()}

    def convert(self, raw: Any, name: str, cue: float | None, scale: float = 1.0) -> Recording:
        """EEG and EOG in microvolts, with a trial `cue` seconds after each marker of a class."""
        start, stop = self.facts.interval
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
            markers, labels = _markers(raw, self.facts.event_id)
            signals = self._signals(raw, [raw.ch_names.index(each) for each in ch_names], scale)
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

    def _raws(self, number: Any) -> Raws:
        from moabb.datasets.preprocessing import FixedPipeline

        # The default pipeline shifts the markers, and loses those that it shifts too far.
        sessions = self.dataset.get_data([number], process_pipeline=FixedPipeline([]))[number]
        # MOABB starts each name with its place in time.
        return {
            (session, run): partial(sessions[session].pop, run)
            for session in natural_order(sessions)
            for run in natural_order(sessions[session])
        }

    def _signals(self, raw: Any, picks: list[int], scale: float) -> np.ndarray:
        """(n_picks, n_samples) microvolts."""
        return to_microvolts(raw.get_data(picks), scale)

    def _number(self, subject: str) -> Any:
        known = {str(number): number for number in self.facts.subject_list}
        if subject not in known:
            raise MibenchError(
                f"MOABB's {self.name} has no subject {subject}. Choose among "
                f"{', '.join(known)} with 'subjects=[...]'."
            )
        return known[subject]

    @contextmanager
    def _access(self, failure: str, remedy: str) -> Iterator[None]:
        """Let MOABB at the files that are here, and at others only through `fetch`."""
        dataset, store = self.dataset, None
        if dataset.nemar_id:
            store = next(filter(Path.is_dir, nemar_folders(self.data_dir, dataset.nemar_id)), None)
        dataset._sourcedata_store = lambda: store
        fetch = confine.aloud(self.fetch) if self.fetch else None
        with self._guard(failure, remedy), ExitStack() as stack:
            from moabb.datasets.download import active_sourcedata_store

            stack.enter_context(active_sourcedata_store(store))
            stack.enter_context(confine.served_from(self.files, fetch))
            if not fetch:
                stack.enter_context(confine.offline())
            elif self.verify_tls:
                stack.enter_context(confine.verified_tls())
            yield

    @contextmanager
    def _guard(self, failure: str, remedy: str) -> Iterator[None]:
        with confine.environment(self.data_dir, downloads=bool(self.fetch)), confine.silence():
            try:
                yield
            except MibenchError:
                raise
            except confine.NetworkWanted as wanted:
                raise NotHere(
                    f"{failure}: it needs {wanted}, and reading never uses the network. List "
                    "every file in dataset.patterns, or set 'dataset.patterns=[]' to leave the "
                    "files to MOABB."
                ) from None
            except Exception as error:
                cause = " ".join(f"{type(error).__name__}: {error}".split())
                shown = cause if len(cause) < 200 else f"{cause[:200]}..."
                raise MibenchError(f"{failure} ({shown}). {remedy}") from error


def to_microvolts(volts: np.ndarray, scale: float) -> np.ndarray:
    """In place."""
    volts *= 1e6
    if scale != 1:
        volts *= scale
    return volts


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


class OpenBMILoader(MoabbLoader):
    """One phase at a time and without a copy. MOABB holds all four, and copies each twice."""

    def _raws(self, number: Any) -> Raws:
        dataset = self.dataset
        if dataset.resting_state:
            return super()._raws(number)
        wanted = {"1train": dataset.train_run, "4test": dataset.test_run}
        sessions = sorted(zip(dataset.sessions, dataset.data_path(number), strict=True))
        return {
            (str(session), run): partial(self._phase, path, f"EEG_MI_{run[1:]}")
            for session, path in sessions
            for run in wanted
            if wanted[run]
        }

    def _phase(self, path: str, variable: str) -> Any:
        import mne
        from scipy.io import loadmat

        phase = loadmat(path, variable_names=[variable])[variable][0, 0]
        self.dataset._check_mapping(
            {name.item(): int(code.item()) for code, name in phase["class"]}
        )
        volts = phase["x"].T
        if volts.dtype.kind != "f":  # MATLAB stores whole numbers as integers
            volts = volts.astype(float)
        volts *= 1e-6
        sfreq, ch_names = phase["fs"].item(), [name.item() for name in phase["chan"].ravel()]
        raw = mne.io.RawArray(volts, mne.create_info(ch_names, sfreq, "eeg"))
        classes = {code: name for name, code in self.dataset.event_id.items()}
        labels = [classes[code] for code in phase["y_dec"].ravel()]
        return raw.set_annotations(mne.Annotations(phase["t"].ravel() / sfreq, 0, labels))

    def _signals(self, raw: Any, picks: list[int], scale: float) -> np.ndarray:
        if len(picks) < len(raw.ch_names):
            return super()._signals(raw, picks, scale)
        return to_microvolts(raw._data, scale)


class HighGammaLoader(MoabbLoader):
    """A block at a time, into single precision: in double, a training file takes 3.6 GB."""

    BLOCK = 10_000  # samples

    def _raws(self, number: Any) -> Raws:
        train, test = self.dataset.data_path(number)
        return {
            ("0", "0train"): partial(self._open, train),
            ("0", "1test"): partial(self._open, test),
        }

    def _open(self, path: str) -> Any:
        import mne

        raw = mne.io.read_raw_edf(path, infer_types=True)
        return raw if self.dataset.return_all_modalities else raw.pick("eeg")

    def _signals(self, raw: Any, picks: list[int], scale: float) -> np.ndarray:
        signals = np.empty((len(picks), raw.n_times), np.float32)
        for start in range(0, raw.n_times, self.BLOCK):
            stop = start + self.BLOCK
            signals[:, start:stop] = to_microvolts(raw.get_data(picks, start, stop), scale)
        return signals


class PhysioNetLoader(MoabbLoader):
    """Chosen runs, by their numbers. Importing MOABB would take longer than reading them."""

    FACTS = SimpleNamespace(
        event_id={"left_hand": 2, "right_hand": 3, "feet": 5, "hands": 4, "rest": 1},
        interval=[0, 3],
        subject_list=list(range(1, 110)),
    )
    numbers: Sequence[int] = ()  # of the runs

    @cached_property
    def dataset(self) -> Any:
        dataset = super().dataset
        dataset.data_path = partial(dataset._load_data, runs=self.numbers)
        return dataset

    @property
    def facts(self) -> Any:
        return self.dataset if self.arguments else self.FACTS

    def runs(self, subject: str, remedy: str) -> Raws:
        self._number(subject)
        files = self.files or {path.name: path for path in self.paths(subject, remedy)}
        failure = f"Cannot read subject {subject} of {self.name}"
        by_run = {int(Path(name).stem[-2:]): path for name, path in files.items()}
        return {
            ("0", str(run)): partial(self._open, by_run[run], run, failure, remedy)
            for run in self.numbers
        }

    def _open(self, path: Path, run: int, failure: str, remedy: str) -> Any:
        with self._guard(failure, remedy):
            import mne

            raw = mne.io.read_raw_edf(path, preload=True)
            mne.datasets.eegbci.standardize(raw)
        pair = ["left_hand", "right_hand"] if run % 4 in (3, 0) else ["hands", "feet"]
        classes = dict(zip(["T0", "T1", "T2"], ["rest", *pair], strict=True))
        raw.annotations.rename(
            {k: v for k, v in classes.items() if k in raw.annotations.description}
        )
        return raw


class FigshareLoader(MoabbLoader):
    """Figshare's addresses are numbers, so they do not tell which of `files` MOABB wants."""

    def _raws(self, number: Any) -> Raws:
        if self.files:
            self.dataset.data_path = lambda subject: list(self.files.values())
        return super()._raws(number)


class KayaLoader(FigshareLoader):
    def upstream(self, url: str, name: str) -> Remote | None:
        return Remote((f"{url}/{self._numbers[name]}",)) if name in self._numbers else None

    @cached_property
    def _numbers(self) -> dict[str, int]:
        with self._guard(f"MOABB cannot list the files of {self.name}", "Reinstall it."):
            from moabb.datasets.kaya2018 import _SUBJECT_FILES

        return {name: number for files in _SUBJECT_FILES.values() for number, name in files}


class StiegerLoader(FigshareLoader):
    def upstream(self, url: str, name: str) -> Remote | None:
        if file := self._listing.get(name):
            return Remote((f"{url}/{file['id']}",), file.get("size"), ("md5", file["supplied_md5"]))
        return None

    @cached_property
    def _listing(self) -> dict[str, dict[str, Any]]:
        article = self.dataset.figshare_id
        with self._guard(f"Figshare does not list the files of {self.name}", "Check the network."):
            from moabb.datasets.download import fs_get_file_list

            return {file["name"]: file for file in fs_get_file_list(article)}


LOADERS: dict[str, type[MoabbLoader]] = {
    "Lee2019_MI": OpenBMILoader,
    "Schirrmeister2017": HighGammaLoader,
    "Kaya2018": KayaLoader,
    "Stieger2021": StiegerLoader,
}


def make_loader(name: str, arguments: dict[str, Any], data_dir: Path | None) -> MoabbLoader:
    return LOADERS.get(name, MoabbLoader)(name, arguments, data_dir)
