"""The information that each feature shares with the class, by nearest neighbours (Ross, 2014).

It gives the values of scikit-learn's `mutual_info_classif(random_state=0)`. That builds three
search trees a feature, where on a line sorting is enough.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.special import digamma

N_NEIGHBOURS = 3
FEWEST_TRIALS = 8  # of a class; below it scikit-learn is quick, and rounds its distances otherwise


def mutual_information(features: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Nats (n_features,) between the columns of `features` (n_trials, n_features) and `labels`."""
    classes, counts = np.unique(labels, return_counts=True)
    if counts.min() < FEWEST_TRIALS:
        from sklearn.feature_selection import mutual_info_classif

        return mutual_info_classif(features, labels, n_neighbors=N_NEIGHBOURS, random_state=0)
    columns = _without_ties(features).T
    closer = [_count_closer(column, [labels == each for each in classes]) for column in columns]
    alike = digamma(N_NEIGHBOURS) - np.average(digamma(counts), weights=counts)
    return np.maximum(digamma(len(labels)) + alike - digamma(closer).mean(axis=1), 0)


def _without_ties(features: np.ndarray) -> np.ndarray:
    """At unit variance, and with the slight noise that scikit-learn draws."""
    spread = features.std(axis=0)
    scaled = features / np.where(spread > 1e-14, spread, 1)
    noise = np.random.RandomState(0).standard_normal(scaled.shape)
    return scaled + 1e-10 * np.maximum(np.abs(scaled).mean(axis=0), 1) * noise


def _count_closer(values: np.ndarray, classes: list[np.ndarray]) -> np.ndarray:
    """For each value, how many of any class are nearer than its last neighbour in its own."""
    line, counts = np.sort(values), []
    rounding = 2 * np.spacing(np.abs(line).max())  # keeps that neighbour itself out
    for members in classes:
        own = np.sort(values[members])
        # The neighbours are among as many values on either side; the value itself sorts first.
        fenced = np.pad(own, N_NEIGHBOURS, constant_values=np.inf)
        distances = np.abs(sliding_window_view(fenced, 2 * N_NEIGHBOURS + 1) - own[:, None])
        radius = np.sort(distances)[:, N_NEIGHBOURS] - rounding
        counts.append(line.searchsorted(own + radius, "right") - line.searchsorted(own - radius))
    return np.concatenate(counts)
