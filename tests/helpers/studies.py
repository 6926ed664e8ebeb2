"""Small simulated studies, and ways to run them."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from mibench.data.trials import Trials

HELPERS = Path(__file__).parent
ROOT = HELPERS.parents[1]
TINY = [
    "dataset.n_subjects=3",
    "dataset.n_trials=20",
    "preprocess.tmax=1",
    "trainer.max_epochs=2",
    "tracking.enabled=false",
]


def not_on_windows(reason):
    return pytest.mark.skipif(sys.platform == "win32", reason=reason)


def tiny(output_dir, *overrides):
    return [*TINY, f"output_dir={output_dir}", *overrides]


def start(*arguments, **options):
    """The command in a process of its own."""
    streams = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "encoding": "utf-8"}
    return subprocess.Popen([sys.executable, "-m", "mibench", *arguments], **streams, **options)


def only_run(output_dir):
    (folder,) = (Path(output_dir) / "runs").iterdir()
    return folder


def noise_trials(n_subjects=6, n_trials=40, **changes):
    """Trials of noise; the second half of each subject's is the test part."""
    rng, count = np.random.default_rng(0), n_subjects * n_trials
    trial = np.tile(np.arange(n_trials), n_subjects)
    halves = [rng.permutation(np.arange(n_trials // 2) % 2) for _ in range(2 * n_subjects)]
    fields = {
        "signals": rng.standard_normal((count, 3, 100), np.float32),
        "labels": np.concatenate(halves),
        "subject": np.repeat([str(number + 1) for number in range(n_subjects)], n_trials),
        "session": np.where(trial < n_trials // 2, "1", "2"),
        "run": np.full(count, "1"),
        "is_test": trial >= n_trials // 2,
        "trial": trial,
        "recording": np.zeros(count, dtype=int),
        "onset": np.full(count, np.nan),
        "sfreq": 100.0,
        "tmin": 0.0,
        "ch_names": ["C3", "Cz", "C4"],
        "classes": ["left_hand", "right_hand"],
    }
    return Trials(**fields | changes)


def write_subject(folder, subject, seed=0):
    rng = np.random.default_rng([subject, seed])
    (folder / str(subject)).mkdir(parents=True, exist_ok=True)
    for session in (1, 2):
        trials = {"X": rng.normal(0, 10, (20, 2, 100)), "y": np.arange(20) % 2}
        np.savez(folder / f"{subject}/{session}.npz", **trials, sfreq=100, ch_names=["C3", "C4"])
