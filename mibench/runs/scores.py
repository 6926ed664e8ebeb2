"""The scorer: the only code that uses test labels."""

import numpy as np
from scipy.stats import rankdata


def score(labels: np.ndarray, probabilities: np.ndarray) -> dict[str, float]:
    """Scores, as fractions, of probabilities (n_trials, n_classes). An undefined one is NaN.

    `f1` is that of the second class when there are two, as in the MIN2Net paper, and otherwise
    the same as `f1_macro`. `auc` is the mean of each class against the rest.
    """
    n_classes = probabilities.shape[1]
    confusion = np.zeros((n_classes, n_classes))
    np.add.at(confusion, (labels, probabilities.argmax(axis=1)), 1)
    right, actual, predicted = confusion.diagonal(), confusion.sum(1), confusion.sum(0)
    accuracy, by_chance = right.sum() / len(labels), actual @ predicted / len(labels) ** 2
    f1 = 2 * right / np.maximum(actual + predicted, 1)
    f1_macro = f1[actual + predicted > 0].mean()
    rank_sums = (rankdata(probabilities, axis=0) * np.eye(n_classes)[labels]).sum(0)
    with np.errstate(invalid="ignore"):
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
