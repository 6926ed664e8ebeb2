"""The classes that MOABB would read all at once, or whose files it finds in a way of its own.

Each gives the values that MOABB gives.
"""

from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np

from mibench.data.public.hosts import Remote
from mibench.data.public.loader import Loader, Raws, to_microvolts


class OpenBMILoader(Loader):
    """One phase at a time and without a copy. MOABB holds all four, and copies each twice."""

    def _raws(self, number: Any) -> Raws:
        dataset = self.dataset
        if dataset.resting_state:
            return super()._raws(number)
        wanted = {"1train": dataset.train_run, "4test": dataset.test_run}
        return {
            (str(session), run): partial(self._phase, path, f"EEG_MI_{run[1:]}")
            for session, path in sorted(
                zip(dataset.sessions, dataset.data_path(number), strict=True)
            )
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


class HighGammaLoader(Loader):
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


class FigshareLoader(Loader):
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


LOADERS: dict[str, type[Loader]] = {
    "Lee2019_MI": OpenBMILoader,
    "Schirrmeister2017": HighGammaLoader,
    "Kaya2018": KayaLoader,
    "Stieger2021": StiegerLoader,
}


def make_loader(name: str, arguments: dict[str, Any], data_dir: Path | None) -> Loader:
    return LOADERS.get(name, Loader)(name, arguments, data_dir)
