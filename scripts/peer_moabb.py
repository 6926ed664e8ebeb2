"""The peer of `bench_study.py csp tangent_space`: MOABB's CrossSubjectEvaluation of local files.

python scripts/peer_moabb.py csp|tangent_space FOLDER SCORES.csv
"""

import os
import sys
from pathlib import Path
from typing import Any


def stay_within(folder: Path) -> None:
    """Before MOABB is imported: it would write to the home folder, and CodeCarbon goes online."""
    os.environ.update(MNE_DATA=str(folder), _MNE_FAKE_HOME_DIR=str(folder))
    os.environ["MOABB_DOWNLOAD_PROVIDER"] = "upstream"
    sys.modules["codecarbon"] = None  # type: ignore[assignment]


def evaluate(model: str, recordings: Path, scores_file: Path) -> None:
    import mne
    from moabb.datasets.base import BaseDataset
    from moabb.evaluations import CrossSubjectEvaluation
    from moabb.paradigms import LeftRightImagery
    from pyriemann.estimation import Covariances
    from pyriemann.spatialfilters import CSP
    from pyriemann.tangentspace import TangentSpace
    from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
    from sklearn.linear_model import LogisticRegression
    from sklearn.pipeline import make_pipeline

    class Local(BaseDataset):
        def data_path(self, subject: int, *_: Any, **__: Any) -> list[Path]:
            return [recordings / f"{subject}_raw.fif"]

        def _get_single_subject_data(self, subject: int) -> dict[str, Any]:
            return {"0": {"0": mne.io.read_raw_fif(*self.data_path(subject), preload=True)}}

    dataset = Local(
        subjects=sorted(int(file.name.split("_")[0]) for file in recordings.glob("*_raw.fif")),
        sessions_per_subject=1,
        events={"left_hand": 1, "right_hand": 2},
        code="Local",
        interval=[0, 4],
        paradigm="imagery",
    )
    steps = {
        "csp": [CSP(6), LinearDiscriminantAnalysis()],
        "tangent_space": [TangentSpace(), LogisticRegression(max_iter=1000)],
    }
    paradigm = LeftRightImagery(fmin=8, fmax=30, resample=100, scorer="accuracy")
    evaluation = CrossSubjectEvaluation(paradigm, [dataset], hdf5_path=str(scores_file.parent))
    scores = evaluation.process({model: make_pipeline(Covariances("scm"), *steps[model])})
    scores = scores.rename(columns={"samples": "n_train", "score": "accuracy"}).assign(n_epochs=0)
    scores.to_csv(scores_file, index=False)


if __name__ == "__main__":
    model, recordings, scores_file = sys.argv[1:]
    stay_within(Path(scores_file).parent)
    evaluate(model, Path(recordings), Path(scores_file))
