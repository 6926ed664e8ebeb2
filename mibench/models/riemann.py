"""The Riemannian mean of covariances, and their tangent vectors. Tested against pyRiemann."""

from collections.abc import Callable

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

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
