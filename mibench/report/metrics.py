"""The scores that a report can be about, and how each is shown."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from mibench.report.statistics import confidence_interval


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
        low, high = np.clip(interval, -widest, widest)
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
