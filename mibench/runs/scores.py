"""The metrics, and the scorer, which is the only code that uses test labels."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

if TYPE_CHECKING:  # the command line lists the metrics, and must start at once
    import numpy as np
    import pandas as pd
    from numpy.typing import ArrayLike

ALPHA = 0.05


@dataclass(frozen=True)
class Metric:
    key: str  # its column in `scores.csv`
    name: str  # in running text
    percent: bool = True
    lowest: float = 0.0

    @property
    def scale(self) -> int:
        return 100 if self.percent else 1

    @property
    def unit(self) -> str:
        return " (%)" if self.percent else ""

    @property
    def title(self) -> str:
        return self.name[0].upper() + self.name[1:]

    @property
    def header(self) -> str:
        return f"{self.title} %" if self.percent else self.title

    @property
    def brief(self) -> str:
        """The format of a value in a figure."""
        return "z.1f" if self.percent else "z.2f"

    def interval(self, values: ArrayLike) -> tuple[float, float]:
        """Student's interval of the mean of scaled `values`, cut to the scores that can occur."""
        low, high = confidence_interval(values)
        return max(low, self.lowest), min(high, self.scale)  # NaN stays NaN

    def difference_interval(self, interval: tuple[float, float]) -> tuple[float, float]:
        """`interval` of a difference in scaled scores, cut to the differences that can occur."""
        widest = self.scale - self.lowest
        low, high = (min(max(end, -widest), widest) for end in interval)  # NaN stays NaN
        return low, high


ACCURACY = Metric("accuracy", "accuracy")
F1 = Metric("f1", "F1")
KAPPA = Metric("kappa", "kappa", percent=False, lowest=-1.0)
BALANCED_ACCURACY = Metric("balanced_accuracy", "balanced accuracy")
AUC = Metric("auc", "AUC", percent=False)
VALIDATION_ACCURACY = Metric("val_accuracy", "validation")
TEST_METRICS = {
    metric.key: metric
    for metric in (ACCURACY, F1, KAPPA, Metric("f1_macro", "macro F1"), BALANCED_ACCURACY, AUC)
}
METRICS = list(TEST_METRICS)
MAIN_METRICS = [ACCURACY, F1, KAPPA]


def shown_metrics(class_counts: Iterable[Sequence[int]], first: Metric = ACCURACY) -> list[Metric]:
    """A table's metrics, given each run's trials by class. Unbalanced classes add two."""
    is_unbalanced = any(max(each) > 1.5 * min(each) for each in class_counts)
    return list(dict.fromkeys([first, *MAIN_METRICS, *[BALANCED_ACCURACY, AUC] * is_unbalanced]))


def mean_sd(values: ArrayLike) -> tuple[float, float]:
    """The mean and the sample SD, which is NaN for one subject. Any NaN makes both NaN."""
    import numpy as np

    array = np.asarray(values, dtype=float)
    return float(array.mean()), float(array.std(ddof=1)) if len(array) > 1 else np.nan


def confidence_interval(values: ArrayLike) -> tuple[float, float]:
    """Student's 95 % interval of the mean; NaN for one subject."""
    import numpy as np
    from scipy import stats

    mean, sd = mean_sd(values)
    n = np.size(values)
    half = float(stats.t.ppf(1 - ALPHA / 2, n - 1) * sd / np.sqrt(n))
    return mean - half, mean + half


def score(labels: np.ndarray, probabilities: np.ndarray) -> dict[str, float]:
    """Scores, as fractions, of probabilities (n_trials, n_classes). An undefined one is NaN.

    `f1` is that of the second class when there are two, as in the MIN2Net paper, and otherwise
    the same as `f1_macro`. `auc` is the mean of each class against the rest.
    """
    import numpy as np
    import pandas as pd

    n_classes = probabilities.shape[1]
    confusion = np.zeros((n_classes, n_classes))
    np.add.at(confusion, (labels, probabilities.argmax(axis=1)), 1)
    right, actual, predicted = confusion.diagonal(), confusion.sum(1), confusion.sum(0)
    accuracy, by_chance = right.sum() / len(labels), actual @ predicted / len(labels) ** 2
    rank_sums = (pd.DataFrame(probabilities).rank().to_numpy() * np.eye(n_classes)[labels]).sum(0)
    with np.errstate(invalid="ignore"):
        f1 = 2 * right / (actual + predicted)
        f1_macro = np.nanmean(f1)
        auc = (rank_sums - actual * (actual + 1) / 2) / (actual * (len(labels) - actual))
        scores = {
            "accuracy": accuracy,
            "f1": f1[1] if n_classes == 2 else f1_macro,
            "kappa": (accuracy - by_chance) / (1 - by_chance),
            "f1_macro": f1_macro,
            "balanced_accuracy": np.nanmean(right / actual),
            "auc": auc[1] if n_classes == 2 else auc.mean(),
            "log_loss": -np.log(probabilities[np.arange(len(labels)), labels].clip(1e-12)).mean(),
        }
    return {name: float(value) for name, value in scores.items()}


def pool_folds(
    scores: pd.DataFrame, predictions: list[pd.DataFrame], classes: list[str]
) -> pd.DataFrame:
    """`scores` with a column `subject_<metric>`: the score of a subject's folds taken together.

    F1, kappa and AUC of a few trials are biased or undefined, so their mean over small folds is
    not the subject's. `predictions` has a table for each row; seeds are pooled apart.
    """
    import numpy as np
    import pandas as pd

    pooled = np.empty((len(scores), len(METRICS)))
    for rows in scores.groupby(["subject", "seed"]).indices.values():
        table = pd.concat([predictions[row] for row in rows])
        labels = table["label"].map(classes.index).to_numpy(dtype=int)
        found = score(labels, table[[f"p_{name}" for name in classes]].to_numpy())
        pooled[rows] = [found[metric] for metric in METRICS]
    names = [f"subject_{metric}" for metric in METRICS]
    return scores.assign(**dict(zip(names, pooled.T, strict=True)))


def subject_scores(scores: pd.DataFrame) -> pd.DataFrame:
    """The rows of `scores` with the metrics whose mean is their subject's: pooled ones, if any."""
    pooled = [metric for metric in METRICS if f"subject_{metric}" in scores]
    return scores.assign(**{metric: scores[f"subject_{metric}"] for metric in pooled})


def by_subject(scores: pd.DataFrame) -> pd.DataFrame:
    """Each subject's scores over its folds, indexed by subject: the unit of analysis."""
    grouped = subject_scores(scores).groupby("subject", sort=False)
    return grouped[[*METRICS, "val_accuracy"]].mean().assign(n_folds=grouped.size())
