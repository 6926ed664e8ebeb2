"""How often `mibench explain` finds an importance in simulated studies without any imagery."""

import argparse
import tempfile
from pathlib import Path

import numpy as np

from mibench.audit._importance import explain_run
from mibench.config import load_config
from mibench.runs.schedule import Cell, Schedule
from mibench.runs.scores import ALPHA

STUDY = [
    "model=csp",
    "dataset.effect=0",
    "dataset.n_subjects=6",
    "dataset.n_trials=50",
    "dataset.ch_names=[C3,Cz,C4,Pz]",
    "preprocess.channels=null",
    "preprocess.tmax=1",
    "folds=[0]",
]


def main(n_studies: int, protocols: list[str], overrides: list[str]) -> None:
    for protocol in protocols:
        outside, flagged = [], []
        base = load_config([*STUDY, f"protocol={protocol}", *overrides])
        for seed in range(n_studies):
            with tempfile.TemporaryDirectory() as folder:
                changes = {"dataset": base.dataset | {"seed": seed}, "output_dir": Path(folder)}
                schedule = Schedule([Cell(base.model_copy(update=changes))])
                list(schedule.execute())
                summary = explain_run(schedule.runs[0]).summary
            outside += list((summary["low"] > 0) | (summary["high"] < 0))
            flagged += list(summary["p"].groupby("kind").min() <= ALPHA)
            print(
                f"{protocol}, after {seed + 1} studies: {np.mean(outside):.1%} of {len(outside)} "
                f"intervals exclude zero; {sum(flagged)} of {len(flagged)} figures have a "
                "filled mean",
                flush=True,
            )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--studies", type=int, default=100, help="under each protocol")
    parser.add_argument("--protocols", nargs="+", default=["subject_dependent", "loso"])
    parser.add_argument("overrides", nargs="*", metavar="KEY=VALUE")
    arguments = parser.parse_args()
    main(arguments.studies, arguments.protocols, arguments.overrides)
