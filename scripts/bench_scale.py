"""Time and memory as a study grows, on simulated subjects of OpenBMI's size: `make bench-scale`.

Two workers train a `loso` fold each. What they map from the cache is counted once in all, and not
as private memory. Needs Linux, and 8 GB of temporary files for FBCNet on 50 subjects.
"""

import argparse
import tempfile
from collections.abc import Iterator
from pathlib import Path

from measure import SIMULATED, measure, mibench_command

from mibench.terminal import say, show_table

TWO_FOLDS = "protocol=loso test_subjects=[1,2] n_jobs=2"
MODELS = {
    "min2net": "trainer.max_epochs=1",
    "fbcnet": "trainer.max_epochs=1",
    "fbcsp": "model.classifier=lda",
}
HEADER = ["Command", "Subjects", "Seconds", "Adds to cache MB", "Private MB", "In all MB"]


def cached_mb(output_dir: Path) -> float:
    files = filter(Path.is_file, (output_dir / "cache").rglob("*"))
    return sum(file.stat().st_size for file in files) / 1e6


def rows_at(n_subjects: int, models: list[str], folder: Path) -> Iterator[list[str]]:
    # One preprocessing suits all three, so `inspect` prepares the trials for them.
    data = f"{SIMULATED} dataset.n_subjects={n_subjects} dataset.n_trials=200 "
    data += "preprocess.sfreq=100 preprocess.band=null"
    commands = {"prepare": f"inspect {data}"}
    commands |= {name: f"model={name} {MODELS[name]} {data} {TWO_FOLDS}" for name in models}
    for name, arguments in commands.items():
        say(f"Timing {name} on {n_subjects} subjects")
        before = cached_mb(folder)
        cost = measure(mibench_command(arguments, folder), memory=True)
        added = cached_mb(folder) - before
        figures = n_subjects, cost.seconds, added, cost.private_mb, cost.total_mb
        yield [name, *(f"{figure:,.0f}" for figure in figures)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*", help=f"of {', '.join(MODELS)}; by default, all")
    parser.add_argument("--subjects", type=int, nargs="+", default=[5, 50])
    options = parser.parse_args()
    if set(options.models) - MODELS.keys():
        parser.error(f"choose from {', '.join(MODELS)}")
    rows: list[list[str]] = []
    for n_subjects in options.subjects:
        with tempfile.TemporaryDirectory() as scratch:
            rows += rows_at(n_subjects, options.models or list(MODELS), Path(scratch))
    show_table(HEADER, rows)


if __name__ == "__main__":
    main()
