"""The peak memory of preparing one subject, on stand-in files of the real ones' size and layout.

    python scripts/bench_memory.py [openbmi] [high_gamma]

Each set's files take about 1.2 GB in a temporary folder, and OpenBMI's take minutes to compress.
Needs Linux or macOS, and edfio.
"""

import argparse
import os
import subprocess
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
from scipy.io import savemat

from mibench.data.channels import NAMED_SETS


def write_openbmi(folder: Path) -> None:
    """Two files of two phases, each 24 minutes of 62 channels at 1000 Hz in double precision.

    As in the real files, a phase also holds its epochs, rest and EMG, and is compressed.
    """
    rng, n_samples = np.random.default_rng(0), 1_440_000
    motor = list(NAMED_SETS["sensorimotor"])
    others = [f"{row}{side}" for row in ("AF", "F", "P", "PO") for side in range(1, 11)]
    ch_names = [*motor, *others, "Fz", "Pz"]

    def noise(*shape: int) -> np.ndarray:
        return (rng.integers(-2000, 2000, shape[::-1], np.int16) / 10).T  # steps of 0.1 µV

    def phase() -> dict[str, object]:
        return {
            "x": noise(n_samples, 62),
            "smt": noise(4000, 100, 62),
            "pre_rest": noise(60_000, 62),
            "post_rest": noise(60_000, 62),
            "EMG": noise(n_samples, 4),
            "EMG_index": np.array(["EMG1", "EMG2", "EMG3", "EMG4"], dtype=object),
            "t": 70_000 + 13_000 * np.arange(100),
            "y_dec": rng.permutation([1, 2] * 50),
            "fs": 1000,
            "chan": np.array(ch_names, dtype=object),
            "class": np.array([["1", "right"], ["2", "left"]], dtype=object),
        }

    folder /= "MNE-lee2019-mi-data/gigadb-datasets/live/pub/10.5524/100001_101000/100542"
    for day in (1, 2):
        path = folder / f"session{day}/s1/sess{day:02d}_subj01_EEG_MI.mat"
        path.parent.mkdir(parents=True)
        savemat(path, {"EEG_MI_train": phase(), "EEG_MI_test": phase()}, do_compression=True)


def write_high_gamma(folder: Path) -> None:
    """The largest subject: 897 and 160 trials, on 133 channels at 500 Hz."""
    import edfio

    rng = np.random.default_rng(0)
    rows = [f"{row}{side}h" for row in ("FFC", "FCC", "CCP", "CPP") for side in range(1, 7)]
    eeg = [*NAMED_SETS["sensorimotor"], "FCz", *rows]
    eeg += [f"E{number}" for number in range(len(eeg), 128)]
    ch_names = [f"EEG {name}" for name in eeg] + ["EOG EOGh", "EOG EOGv"]
    ch_names += ["EMG EMG_RH", "EMG EMG_LH", "EMG EMG_RF"]
    classes = ["left_hand", "right_hand", "feet", "rest"]
    for part, n_trials, seconds in [("train", 897, 6900), ("test", 160, 1235)]:
        signals = [
            edfio.EdfSignal(
                rng.uniform(-200, 200, 500 * seconds), 500, label=name, physical_dimension="uV"
            )
            for name in ch_names
        ]
        cues = [edfio.EdfAnnotation(2 + 7.6 * n, 4, classes[n % 4]) for n in range(n_trials)]
        path = folder / "MNE-schirrmeister2017-data" / part / "1.edf"
        path.parent.mkdir(parents=True)
        edfio.Edf(signals, annotations=cues).write(path)


WRITERS = {"openbmi": write_openbmi, "high_gamma": write_high_gamma}


def peak_bytes(*arguments: str) -> int:
    """The largest resident size of one `mibench` command, as the kernel counted it."""
    child = subprocess.Popen(
        [sys.executable, "-m", "mibench", *arguments], stdout=subprocess.DEVNULL
    )
    _, status, usage = os.wait4(child.pid, 0)
    if status:
        raise SystemExit(f"mibench {' '.join(arguments)} failed.")
    return usage.ru_maxrss if sys.platform == "darwin" else 1024 * usage.ru_maxrss


def measure(dataset: str) -> str:
    with tempfile.TemporaryDirectory() as name:
        data_dir = Path(name, "data")
        # A child starts with its parent's peak, so the files are written in another process.
        with ProcessPoolExecutor(1) as pool:
            pool.submit(WRITERS[dataset], data_dir).result()
        files = filter(Path.is_file, sorted(data_dir.rglob("*")))
        sizes = " + ".join(f"{file.stat().st_size / 1e6:.0f}" for file in files)
        where = [f"data_dir='{data_dir}'", f"output_dir='{name}'"]
        peak = peak_bytes("inspect", f"dataset={dataset}", "subjects=[1]", *where)
    return f"{dataset}: files of {sizes} MB, peak {peak / 1e9:.2f} GB"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("datasets", nargs="*", default=list(WRITERS), metavar="dataset")
    for dataset in parser.parse_args().datasets:
        if dataset not in WRITERS:
            parser.error(f"choose from {', '.join(WRITERS)}")
        print(measure(dataset), flush=True)
