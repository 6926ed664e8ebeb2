"""The scorer: the only code that uses test labels."""

import numpy as np
import pandas as pd

METRICS = ["accuracy", "f1", "kappa", "f1_macro", "balanced_accuracy", "auc"]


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
