"""Time what surrounds the networks, on simulated data: `make bench`, and `make bench-scale`."""

import argparse
import contextlib
import statistics
import subprocess
import sys
import tempfile
import time
import timeit
from pathlib import Path

import numpy as np
import psutil

import mibench
from mibench.terminal import show_table
from mibench.training.environment import fold_environment

# A subject of OpenBMI's size after preprocessing: 400 trials of 20 x 400.
OPENBMI_SIZE = "preprocess.channels=sensorimotor dataset.n_trials=200"
TINY = "dataset.n_trials=10 preprocess.tmax=1 trainer.max_epochs=1"


def command(arguments: str, output_dir: Path) -> tuple[float, float, float]:
    """Run `mibench`. Returns seconds, and the peak MB of all its processes: private, and in all.

    The second figure adds the mapped files, that is the trials and libraries, counted once.
    """
    started, private, total = time.perf_counter(), 0, 0
    words = [sys.executable, "-m", "mibench", *arguments.split(), f"output_dir={output_dir}"]
    child = subprocess.Popen(words, stdout=subprocess.DEVNULL)
    process = psutil.Process(child.pid)
    while child.poll() is None:
        with contextlib.suppress(psutil.Error, subprocess.TimeoutExpired):
            family = [each.memory_full_info() for each in (process, *process.children(True))]
            private = max(private, sum(each.rss - each.shared for each in family))
            total = max(total, sum(each.pss for each in family))
            child.wait(0.5)
    if child.returncode:
        sys.exit(child.returncode)
    return time.perf_counter() - started, private / 1e6, total / 1e6


def parallel_speedup(folder: Path) -> float:
    """Of whole commands, start-up included, on 20 folds of 30 epochs."""
    study = f"{OPENBMI_SIZE} trainer.max_epochs=30 trainer.patience=null"
    command(f"{study} trainer.max_epochs=1 folds=[0]", folder)  # fills the cache
    one, two = (command(f"{study} n_jobs={n} seed={n}", folder)[0] for n in (1, 2))
    return one / two


def fold_cost(folder: Path) -> float:
    """Seconds a fold of one step takes, with its files and its share of the MLflow run."""
    study = [*TINY.split(), f"output_dir={folder}"]
    mibench.run(*study, "seed=1")  # imports, the cache and the MLflow store
    started = time.perf_counter()
    n_folds = len(mibench.run(*study))
    return (time.perf_counter() - started) / n_folds


def finished_sweep(folder: Path) -> float:
    """Seconds for a command whose 27 cells of 10 folds are all done."""
    sweep = f"experiment=min2net_beta_grid dataset=simulated dataset.n_subjects=2 {TINY}"
    command(f"{sweep} n_jobs=2", folder)
    return command(sweep, folder)[0]


def trial_latency(folder: Path) -> float:
    """Milliseconds from one unfiltered trial of 20 x 400 to its probabilities."""
    study = f"{OPENBMI_SIZE} subjects=[1] folds=[0] trainer.max_epochs=1 output_dir={folder}"
    decoder = mibench.load_decoder(mibench.run(*study.split())["folder"][0])
    trial = np.random.default_rng(0).normal(0, 10, (1, 20, 400))
    with fold_environment(1):
        times = timeit.repeat(lambda: decoder.predict_proba(trial, 100), number=1, repeat=500)
    return 1e3 * statistics.median(times)


def epoch_times(folder: Path) -> None:
    """It uses the public API alone, so another release's code can be put on the path."""
    rows = []
    for model in ("min2net", "eegnet"):
        study = f"model={model} {OPENBMI_SIZE} subjects=[1] tracking.enabled=false".split()
        study += ["trainer.max_epochs=10", "trainer.patience=null", f"output_dir={folder}"]
        seconds = mibench.run(*study)["seconds"][1:].median()  # the first fold warms up
        rows.append([model, f"{100 * seconds:.0f}"])
    show_table(["A whole fold, validation included", "ms an epoch"], rows)


def overheads(folder: Path) -> None:
    epoch_times(folder)
    rows = [
        ["One trial through a saved MIN2Net", f"{trial_latency(folder):.2f} ms", "under 2 ms"],
        ["A fold's fixed cost", f"{fold_cost(folder):.2f} s", "under 0.3 s"],
        ["A finished 27-cell sweep again", f"{finished_sweep(folder):.1f} s", "under 10 s"],
        ["n_jobs=2 against 1", f"{parallel_speedup(folder):.2f}x", "1.8x"],
    ]
    show_table(["Work", "Measured", "Goal"], rows)


def scale(folder: Path) -> None:
    rows = []
    for n_subjects in (5, 50, 54):
        data = f"{OPENBMI_SIZE} dataset.n_subjects={n_subjects}"
        train = "protocol=loso test_subjects=[1,2] trainer.max_epochs=2 n_jobs=2"
        steps = {"prepare": f"inspect {data}", "two folds of two epochs": f"{data} {train}"}
        for step, arguments in steps.items():
            figures = [n_subjects, 12.8 * n_subjects, *command(arguments, folder / str(n_subjects))]
            rows.append([step, *(f"{figure:.0f}" for figure in figures)])
    show_table(["Step", "Subjects", "Trials MB", "Seconds", "Private MB", "Total MB"], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scale", action="store_true", help="time and memory at 5 to 54 subjects")
    parser.add_argument("--epochs", action="store_true", help="only the whole folds' epochs")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        if options.scale:
            scale(Path(scratch))
        elif options.epochs:
            epoch_times(Path(scratch))
        else:
            overheads(Path(scratch))
