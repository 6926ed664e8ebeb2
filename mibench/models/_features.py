"""Fast forms of the feature computations of scikit-learn and pyRiemann."""

from collections.abc import Callable

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.sparse.linalg import LinearOperator, cg
from scipy.special import digamma

N_NEIGHBOURS = 3
FEWEST_TRIALS = 8  # of a class; below it scikit-learn is quick, and rounds its distances otherwise


def mutual_information(features: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Nats (n_features,) between the columns of `features` (n_trials, n_features) and `labels`.

    These are the values of `mutual_info_classif(random_state=0)` (Ross, 2014). That builds three
    search trees for each feature, where sorting is enough.
    """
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


LAST_STEP = 0.05  # on EEG, Newton's error is about a twentieth of its last step's squared length
MOST_STEPS = 10


def riemannian_mean(covariances: np.ndarray) -> np.ndarray:
    """The mean of (n_trials, n, n), to a Riemannian distance of about 1e-4.

    Each step decomposes every matrix, which is nearly all the cost. Newton's method takes one to
    three steps, where gradient descent takes four to ten.
    """
    # Halfway between the arithmetic and the harmonic mean, which enclose it.
    root = _apply(np.sqrt, covariances.mean(axis=0))
    mean = root @ _apply(_inverse_sqrt, root @ np.linalg.inv(covariances).mean(0) @ root) @ root
    for _ in range(MOST_STEPS):
        step, root = _newton_step(_whitened(covariances, mean)), _apply(np.sqrt, mean)
        mean = root @ _apply(np.exp, step) @ root
        if np.linalg.norm(step) < LAST_STEP:
            return mean

    from pyriemann.geometry.mean import mean_riemann

    return mean_riemann(covariances, tol=1e-4)  # slower, but it shortens steps that overshoot


def tangent_vectors(covariances: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """(n_trials, n (n + 1) / 2), whose lengths are the Riemannian distances from `reference`."""
    rows, columns = np.triu_indices(len(reference))
    logarithms = _apply(np.log, _whitened(covariances, reference))
    return logarithms[:, rows, columns] * np.where(rows == columns, 1, np.sqrt(2))


def _newton_step(whitened: np.ndarray) -> np.ndarray:
    """From the identity toward the mean of `whitened`, in the tangent space."""
    values, vectors = np.linalg.eigh(whitened)
    logs, transposed, n = np.log(values), vectors.swapaxes(1, 2).copy(), values.shape[1]
    descent = (vectors * logs[:, None] @ transposed).mean(axis=0)
    # In a matrix's own eigenvectors, the Hessian of half its squared distance scales each entry.
    gaps = np.maximum(np.abs(logs[:, :, None] - logs[:, None]) / 2, 1e-8)
    scales = gaps / np.tanh(gaps)

    def hessian(flat: np.ndarray) -> np.ndarray:
        scaled = transposed @ flat.reshape(n, n) @ vectors * scales
        return (vectors @ scaled @ transposed).mean(axis=0).ravel()

    operator = LinearOperator((n * n, n * n), hessian, dtype=float)
    return cg(operator, descent.ravel(), rtol=1e-3, atol=2e-5)[0].reshape(n, n)


def _whitened(covariances: np.ndarray, reference: np.ndarray) -> np.ndarray:
    whitener = _apply(_inverse_sqrt, reference)
    return whitener @ covariances @ whitener


def _inverse_sqrt(values: np.ndarray) -> np.ndarray:
    return values**-0.5


def _apply(function: Callable[[np.ndarray], np.ndarray], matrices: np.ndarray) -> np.ndarray:
    """`function` of the eigenvalues of symmetric `matrices` (..., n, n)."""
    values, vectors = np.linalg.eigh(matrices)
    return vectors * function(values)[..., None, :] @ vectors.swapaxes(-1, -2)
