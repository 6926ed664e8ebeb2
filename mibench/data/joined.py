"""The subjects' mapped files as one array, so that no trial is stored twice."""

import sys
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin


class Joined(NDArrayOperatorsMixin):
    """Read-only (n_trials, n_chans, ...). Choosing rows reads those rows alone.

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
        for position, (owner, row) in enumerate(places.reshape(-1, 2).tolist()):
            chosen[position] = self.parts[owner][row, self.channels[owner]]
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
