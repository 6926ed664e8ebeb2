"""How often the audit's controls flag simulated studies that hold imagery and no confound."""

import argparse
import tempfile
from collections import Counter

from mibench.audit.controls import Controls
from mibench.config import load_config
from mibench.runs.plan import plan_run
from mibench.runs.study import load_study

STUDY = [
    "model=csp",
    "dataset.n_subjects=4",
    "dataset.n_trials=20",
    "dataset.ch_names=[F7,F8,C3,C4]",
    "preprocess.channels=[C3,C4]",
    "preprocess.tmax=2",
]


def main(n_studies: int) -> None:
    for protocol in ("subject_dependent", "kfold", "loso"):
        flagged: Counter[str] = Counter()
        with tempfile.TemporaryDirectory() as folder:
            base = load_config([*STUDY, f"protocol={protocol}", f"output_dir={folder}"])
            for seed in range(n_studies):
                config = base.model_copy(update={"dataset": base.dataset | {"seed": seed}})
                controls = Controls(plan_run(config, load_study(config))).score_all()
                names = [control.name for control in controls if control.flagged]
                flagged.update([*names, "any"] if names else [])
        print(f"{protocol}: {flagged.pop('any', 0)} of {n_studies} studies; {dict(flagged)}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--studies", type=int, default=100, help="under each protocol")
    main(parser.parse_args().studies)
