"""The time and memory of a whole command."""

import contextlib
import os
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import psutil

from mibench.data.channels import NAMED_SETS

CHANNELS = NAMED_SETS["sensorimotor"]
# Simulated trials of OpenBMI's size after preprocessing, 20 x 400.
SIMULATED = f"dataset.ch_names=[{','.join(CHANNELS)}] preprocess.channels=sensorimotor"
TINY = "dataset.n_trials=10 preprocess.tmax=1 trainer.max_epochs=1"
ONE_THREAD = {f"{library}_NUM_THREADS": "1" for library in ("OMP", "OPENBLAS", "MKL")}


class Cost(NamedTuple):
    seconds: float
    cpu_seconds: float  # far below `seconds` on one core means that the machine was busy
    private_mb: float  # peaks of all its processes together, if asked for
    total_mb: float  # with the mapped files, that is the trials and libraries, counted once


def mibench_command(arguments: str, output_dir: Path) -> list[str]:
    return ["-m", "mibench", *arguments.split(), f"output_dir='{output_dir}'"]


def measure(words: list[str], one_core: bool = False, memory: bool = False) -> Cost:
    """Run Python with `words`. What it prints is shown only if it fails."""
    private = total = 0
    with tempfile.TemporaryFile("w+") as log:
        started, before = time.perf_counter(), os.times()
        environment = {**os.environ, **(ONE_THREAD if one_core else {})}
        child = psutil.Popen([sys.executable, *words], stdout=log, stderr=log, env=environment)
        if one_core and hasattr(child, "cpu_affinity"):  # macOS has none
            child.cpu_affinity(child.cpu_affinity()[-1:])
        while memory and child.poll() is None:
            with contextlib.suppress(psutil.Error):
                family = [each.memory_full_info() for each in (child, *child.children(True))]
                private = max(private, sum(each.rss - each.shared for each in family))
                total = max(total, sum(each.pss for each in family))
            time.sleep(0.5)
        if child.wait():
            log.seek(0)
            sys.exit(f"python {' '.join(words)} failed:\n{log.read()}")
    cpu_seconds = sum(os.times()[2:4]) - sum(before[2:4])
    return Cost(time.perf_counter() - started, cpu_seconds, private / 1e6, total / 1e6)
