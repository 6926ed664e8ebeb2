"""Time what surrounds the networks, on simulated data: `make bench`."""

import argparse
import statistics
import tempfile
import time
import timeit
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
from measure import TINY, measure, mibench_command

import mibench
from mibench.terminal import show_table
from mibench.training.environment import fold_environment

# A subject of OpenBMI's size after preprocessing: 400 trials of 20 x 400.
OPENBMI_SIZE = "preprocess.channels=sensorimotor dataset.n_trials=200"


def parallel_speedup(folder: Path) -> float:
    """Of whole commands, start-up included, on 20 folds of 30 epochs."""
    study = f"{OPENBMI_SIZE} trainer.max_epochs=30 trainer.patience=null"
    measure(mibench_command(f"{study} trainer.max_epochs=1 folds=[0]", folder))  # fills the cache
    commands = (mibench_command(f"{study} n_jobs={n} seed={n}", folder) for n in (1, 2))
    one, two = (measure(command).seconds for command in commands)
    return one / two


def fold_cost(folder: Path) -> float:
    """Seconds a fold of one step takes, with its files and its share of the MLflow run."""
    study = [*TINY.split(), f"output_dir={folder}"]
    mibench.run(*study, "seed=1")  # imports, the cache and the MLflow store
    started = time.perf_counter()
    n_folds = len(mibench.run(*study))
    return (time.perf_counter() - started) / n_folds


def trial_latency(folder: Path) -> float:
    """Milliseconds from one unfiltered trial of 20 x 400 to its probabilities."""
    study = f"{OPENBMI_SIZE} subjects=[1] folds=[0] trainer.max_epochs=1 output_dir={folder}"
    decoder = mibench.load_decoder(mibench.run(*study.split())["folder"][0])
    trial = np.random.default_rng(0).normal(0, 10, (1, 20, 400))
    with fold_environment(1):
        times = timeit.repeat(lambda: decoder.predict_proba(trial, 100), number=1, repeat=500)
    return 1e3 * statistics.median(times)


def epoch_time(model: str, folder: Path) -> float:
    """Milliseconds an epoch of a whole fold takes, validation included."""
    study = f"model={model} {OPENBMI_SIZE} subjects=[1] tracking.enabled=false".split()
    study += ["trainer.max_epochs=10", "trainer.patience=null", f"output_dir={folder}"]
    return 100 * mibench.run(*study)["seconds"][1:].median()  # the first fold warms up


# What each row times, how, its unit and its goal.
ROWS: dict[str, tuple[str, Callable[[Path], float], str, str]] = {
    "min2net": ("An epoch of MIN2Net", partial(epoch_time, "min2net"), " ms", ""),
    "eegnet": ("An epoch of EEGNet", partial(epoch_time, "eegnet"), " ms", ""),
    "latency": ("One trial through a saved MIN2Net", trial_latency, " ms", "under 2 ms"),
    "fold": ("A fold's fixed cost", fold_cost, " s", "under 0.3 s"),
    "parallel": ("n_jobs=2 against 1", parallel_speedup, "x", "1.8x"),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", nargs="*", help=f"of {', '.join(ROWS)}; by default, all")
    names = parser.parse_args().rows or list(ROWS)
    if set(names) - ROWS.keys():
        parser.error(f"choose from {', '.join(ROWS)}")
    with tempfile.TemporaryDirectory() as scratch:
        rows = [
            [work, f"{figure(Path(scratch)):.2f}{unit}", goal]
            for work, figure, unit, goal in (ROWS[name] for name in names)
        ]
    show_table(["Work", "Measured", "Goal"], rows)


if __name__ == "__main__":
    main()
