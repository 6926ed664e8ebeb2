"""Loops that Numba compiles, for work that costs PyTorch many passes over memory.

Import this only while training, through `form.run_loop`: Numba takes half a second to load. Each
loop fills arrays that it is given, all contiguous, and checks no index. Signals are (batch, maps,
time), in float32 or float64.

Numba renews its cache when a function's own file changes, so loops that call each other share one.
"""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numba.np.unsafe.ndarray import to_fixed_tuple
from numpy import float32, ndarray  # a Python float would widen the arithmetic to float64

LINE = 1536  # short rows are filtered end to end, about so many samples at once


def _compiled(*liberties: str) -> Callable[[Callable[..., Any]], Any]:
    options: dict[str, Any] = {
        "fastmath": {"contract", *liberties},
        "error_model": "numpy",
        "forceinline": True,
    }

    def decorate(loop: Callable[..., Any]) -> Any:
        try:
            return numba.njit(loop, cache=True, **options)
        except RuntimeError:  # no folder is writable, so each process compiles
            return numba.njit(loop, **options)

    return decorate


# Only loops that write nothing may reorder their sums. In others, the choice between vector and
# scalar code depends on the arrays' addresses, and rounding would differ from run to run.
_loop, _summing_loop = _compiled(), _compiled("reassoc")


@_loop
def _place(row: ndarray, start: int, padded: ndarray) -> None:
    target = padded[start:]
    for t in range(min(len(row), len(target))):
        target[t] = row[t]


@_loop
def _spacing(n_in: int, n_out: int, size: int, left: int) -> int:
    """How far apart rows must start on a line, for no kernel to reach from one to another."""
    return max(n_in + left, n_out + size - 1 - left, n_out)


@_loop
def _whole_vectors(length: int) -> int:
    """`length` rounded up, since a loop's remainder runs a value at a time."""
    return -(-length // 16) * 16


@_loop
def _plus_eight_taps(total: Any, taps: tuple[Any, ...], s: ndarray, t: int) -> Any:
    a, b, c, d, e, f, g, h = taps
    total = total + a * s[t] + b * s[t + 1] + c * s[t + 2] + d * s[t + 3]
    return total + e * s[t + 4] + f * s[t + 5] + g * s[t + 6] + h * s[t + 7]


@_loop
def filter_rows(x: ndarray, weight: ndarray, bias: ndarray, left: int, y: ndarray) -> None:
    """y[n, m, t] = bias[m] + the sum over k of weight[m, k] * x[n, m, t + k - left].

    Loads limit the speed, so each serves two taps, eight apart, that add to different sums.
    """
    (n_trials, n_maps, n_out), size = y.shape, weight.shape[1]
    spacing = _spacing(x.shape[2], n_out, size, left)
    taps, n_rows = np.zeros(size + 16, x.dtype), max(LINE // spacing, 1)
    for first in range(0, n_trials, n_rows):
        rows = range(min(n_rows, n_trials - first))
        length = _whole_vectors(len(rows) * spacing + 8)
        line = np.zeros(length + size + 16, x.dtype)
        early, late = np.empty(length, x.dtype), np.empty(length, x.dtype)
        for m in range(n_maps):
            _place(weight[m], 0, taps)
            for n in rows:
                _place(x[first + n, m], n * spacing + left, line)
            early[:], late[:] = bias[m], 0
            for k in range(0, size, 16):
                one, other = to_fixed_tuple(taps[k:], 8), to_fixed_tuple(taps[k + 8 :], 8)
                s = line[k:]
                for t in range(length):
                    early[t], late[t] = (
                        _plus_eight_taps(early[t], one, s, t),
                        _plus_eight_taps(late[t], other, s, t),
                    )
            for n in rows:
                a, b = early[n * spacing :], late[n * spacing + 8 :]
                for t in range(n_out):
                    y[first + n, m, t] = a[t] + b[t]


@_summing_loop
def _plus_eight_lags(sums: tuple[Any, ...], v: Any, s: ndarray, t: int) -> tuple[Any, ...]:
    a, b, c, d, e, f, g, h = sums
    a, b, c, d = a + v * s[t], b + v * s[t + 1], c + v * s[t + 2], d + v * s[t + 3]
    return a, b, c, d, e + v * s[t + 4], f + v * s[t + 5], g + v * s[t + 6], h + v * s[t + 7]


@_summing_loop
def _at_sixteen_lags(delayed: ndarray, s: ndarray) -> tuple[Any, ...]:
    zero = s.dtype.type(0)
    early = late = (zero, zero, zero, zero, zero, zero, zero, zero)
    for t in range(len(delayed) - 8):
        early = _plus_eight_lags(early, delayed[t + 8], s, t)
        late = _plus_eight_lags(late, delayed[t], s, t)
    return early + late


@_loop
def add_lagged_products(y: ndarray, x: ndarray, left: int, sums: ndarray) -> None:
    """sums[m, k] += the sum over n and t of y[n, m, t] * x[n, m, t + k - left]."""
    (n_trials, n_maps, n_out), size = y.shape, sums.shape[1]
    spacing = _spacing(x.shape[2], n_out, size, left)
    n_rows = max(LINE // spacing, 1)
    for first in range(0, n_trials, n_rows):
        rows = range(min(n_rows, n_trials - first))
        length = _whole_vectors(len(rows) * spacing + 8)
        delayed, line = np.zeros(length + 8, x.dtype), np.zeros(length + size + 16, x.dtype)
        for m in range(n_maps):
            for n in rows:
                _place(y[first + n, m], n * spacing + 8, delayed)
                _place(x[first + n, m], n * spacing + left, line)
            for k in range(0, size, 16):
                products = _at_sixteen_lags(delayed, line[k:])
                for lag in range(min(16, size - k)):
                    sums[m, k + lag] += products[lag]


@_loop
def _elu(x: Any) -> tuple[Any, Any]:
    """ELU and its slope. `expm1` has no vector form here, so this is a series at x / 32."""
    u = (float32(-20) if x < float32(-20) else x) * float32(1 / 32)
    tail = float32(1 / 24) + u * (float32(1 / 120) + u * float32(1 / 720))
    e = u + u * u * (float32(1 / 2) + u * (float32(1 / 6) + u * tail))
    for _ in range(5):
        e *= e + float32(2)  # expm1 of twice the argument
    return (x if x > 0 else e), (float32(1) if x > 0 else e + float32(1))


@_loop
def elu(x: ndarray, y: ndarray, slope: ndarray) -> None:
    """Of flat arrays."""
    for i in range(len(x)):
        y[i], slope[i] = _elu(x[i])


@_summing_loop
def _sums(a: ndarray, b: ndarray, centre_a: Any, centre_b: Any) -> tuple[Any, Any]:
    """The sums of a and of a * b, each less its centre."""
    plain = product = float32(0)
    for t in range(len(a)):
        plain += a[t] - centre_a
        product += (a[t] - centre_a) * (b[t] - centre_b)
    return plain, product


@_loop
def _moments(x: ndarray, m: int, mean: ndarray, variance: ndarray) -> None:
    # The second round is centred on the first one's mean, so that an offset cancels no digits.
    count, mean[m] = x.shape[0] * x.shape[2], 0
    for _ in range(2):
        total = squares = 0.0
        for n in range(len(x)):
            plain, product = _sums(x[n, m], x[n, m], mean[m], mean[m])
            total, squares = total + plain, squares + product
        mean[m] += total / count
        variance[m] = max(squares / count - (total / count) ** 2, 0)


@_loop
def _block_means(x: ndarray, size: int, means: ndarray) -> None:
    share = x.dtype.type(1 / size)
    # Only a stride that is known when compiling gives vector code.
    if size == 2:
        for i in range(len(means)):
            means[i] = (x[2 * i] + x[2 * i + 1]) * share
    elif size == 4:
        for i in range(len(means)):
            means[i] = (x[4 * i] + x[4 * i + 1] + x[4 * i + 2] + x[4 * i + 3]) * share
    else:
        for i in range(len(means)):
            total = float32(0)
            for k in range(size):
                total += x[size * i + k]
            means[i] = total * share


@_loop
def _repeat(values: ndarray, size: int, repeated: ndarray) -> None:
    for i in range(len(values)):
        value = values[i]
        for k in range(size):
            repeated[size * i + k] = value


@_loop
def normalise(
    x: ndarray, weight: ndarray, bias: ndarray, eps: float, pool: int,
    y: ndarray, slope: ndarray, mean: ndarray, variance: ndarray,
) -> None:  # fmt: skip
    """Batch norm; then, if `pool` is not 0, ELU and the mean of every `pool` samples.

    `slope` is (maps, batch * the samples that are pooled). A map at a time stays in the cache.
    """
    n_trials, n_maps, n_out = y.shape
    normal, pooled = np.empty((n_trials, n_out * pool), x.dtype), np.empty_like(y[:, 0])
    flat = normal.reshape(-1)
    for m in range(n_maps):
        _moments(x, m, mean, variance)
        centre, shift = mean[m], bias[m]
        scale = x.dtype.type(weight[m] / np.sqrt(variance[m] + eps))
        for n in range(n_trials):
            row = normal[n] if pool else y[n, m]
            for t in range(len(row)):
                row[t] = (x[n, m, t] - centre) * scale + shift
        if pool:
            for i in range(len(flat)):
                flat[i], slope[m, i] = _elu(flat[i])
            if pool > 1:
                _block_means(flat, pool, pooled.reshape(-1))
            for n in range(n_trials):
                _place(pooled[n] if pool > 1 else normal[n], 0, y[n, m])


@_loop
def normalise_gradients(
    grad: ndarray, x: ndarray, weight: ndarray, eps: float, pool: int,
    slope: ndarray, mean: ndarray, variance: ndarray,
    grad_x: ndarray, grad_weight: ndarray, grad_bias: ndarray,
) -> None:  # fmt: skip
    """Of `normalise`, from the gradient at its output."""
    (n_trials, n_maps, n_times), real = x.shape, x.dtype.type
    used, share = grad.shape[2] * max(pool, 1), real(1 / max(pool, 1))
    errors = np.zeros((n_trials, n_times), x.dtype)  # at the batch norm's own output
    for m in range(n_maps):
        centre, total, along = mean[m], 0.0, 0.0
        for n in range(n_trials):
            row = errors[n]
            if pool == 1 or pool == 0:
                _place(grad[n, m], 0, row)
            elif pool == 2:
                _repeat(grad[n, m], 2, row)
            elif pool == 4:
                _repeat(grad[n, m], 4, row)
            elif pool == 8:
                _repeat(grad[n, m], 8, row)
            else:
                _repeat(grad[n, m], pool, row)
            if pool:
                slopes = slope[m, n * used :]
                for t in range(used):
                    row[t] *= slopes[t] * share
            plain, product = _sums(row, x[n, m], real(0), centre)
            total, along = total + plain, along + product
        inverse, count = 1 / np.sqrt(variance[m] + eps), n_trials * n_times
        grad_weight[m], grad_bias[m] = along * inverse, total
        scale, shift = real(weight[m] * inverse), real(total / count)
        gain = real(along * inverse**2 / count)
        for n in range(n_trials):
            for t in range(n_times):
                grad_x[n, m, t] = (errors[n, t] - shift - (x[n, m, t] - centre) * gain) * scale


@_loop
def drop(x: ndarray, draws: ndarray, threshold: int, gain: float, y: ndarray) -> None:
    """Of flat arrays: x * gain, or zero where the int16 draw is below `threshold`."""
    least, kept, dropped = np.int32(threshold), x.dtype.type(gain), x.dtype.type(0)
    for i in range(len(x)):
        y[i] = x[i] * (kept if draws[i] >= least else dropped)
