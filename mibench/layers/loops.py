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
def _first_eight(taps: ndarray) -> tuple[Any, ...]:
    """As a tuple, which stays in registers."""
    return taps[0], taps[1], taps[2], taps[3], taps[4], taps[5], taps[6], taps[7]


@_loop
def _plus_eight_taps(total: Any, taps: tuple[Any, ...], s: ndarray, t: int) -> Any:
    a, b, c, d, e, f, g, h = taps
    total = total + a * s[t] + b * s[t + 1] + c * s[t + 2] + d * s[t + 3]
    return total + e * s[t + 4] + f * s[t + 5] + g * s[t + 6] + h * s[t + 7]


@_loop
def _add_filtered(line: ndarray, taps: ndarray, early: ndarray, late: ndarray) -> None:
    """Loads limit the speed, so each serves two taps. The result is early[t] + late[t + 8]."""
    for k in range(0, len(taps), 16):
        one, other, s = _first_eight(taps[k:]), _first_eight(taps[k + 8 :]), line[k:]
        for t in range(len(early)):
            early[t], late[t] = (
                _plus_eight_taps(early[t], one, s, t),
                _plus_eight_taps(late[t], other, s, t),
            )


@_loop
def _line_up(x: ndarray, first_map: int, start: int, spacing: int, lines: ndarray) -> None:
    """Lay the trials end to end, a map on each of `lines`."""
    for i in range(len(lines)):
        for n in range(len(x)):
            _place(x[n, first_map + i], start + n * spacing, lines[i])


@_loop
def filter_rows(x: ndarray, weight: ndarray, bias: ndarray, left: int, y: ndarray) -> None:
    """y[n, m, t] = bias[m] + the sum over i and k of weight[m, i, k] * x[n, i, t + k - left].

    If the weight is (maps, 1, size) and x has as many maps, each has its own kernel.
    """
    (n_maps, n_in, size), n_out = weight.shape, y.shape[2]
    spacing, depthwise = _spacing(x.shape[2], n_out, size, left), n_in < x.shape[1]
    taps, n_rows = np.zeros(_whole_vectors(size), x.dtype), max(LINE // spacing, 1)
    for first in range(0, len(x), n_rows):
        trials = x[first : first + n_rows]
        length = _whole_vectors(len(trials) * spacing + 8)
        lines = np.zeros((n_in, length + len(taps)), x.dtype)
        early, late = np.empty(length, x.dtype), np.empty(length, x.dtype)
        for m in range(n_maps):
            if depthwise or m == 0:
                _line_up(trials, m, left, spacing, lines)
            early[:], late[:] = bias[m], 0
            for i in range(n_in):
                _place(weight[m, i], 0, taps)
                _add_filtered(lines[i], taps, early, late)
            for n in range(len(trials)):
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
    """sums[m, i, k] += y[n, m, t] * x[n, i, t + k - left], maps paired as in `filter_rows`."""
    n_maps, n_in, size = sums.shape
    spacing, depthwise = _spacing(x.shape[2], y.shape[2], size, left), n_in < x.shape[1]
    n_rows = max(LINE // spacing, 1)
    for first in range(0, len(x), n_rows):
        trials = x[first : first + n_rows]
        length = _whole_vectors(len(trials) * spacing + 8)
        lines = np.zeros((n_in, length + _whole_vectors(size)), x.dtype)
        delayed = np.zeros((1, length + 8), x.dtype)
        for m in range(n_maps):
            if depthwise or m == 0:
                _line_up(trials, m, left, spacing, lines)
            _line_up(y[first : first + n_rows], m, 8, spacing, delayed)
            for i in range(n_in):
                for k in range(0, size, 16):
                    products = _at_sixteen_lags(delayed[0], lines[i, k:])
                    for lag in range(min(16, size - k)):
                        sums[m, i, k + lag] += products[lag]


@_loop
def _windows(trial: ndarray, left: int, windows: ndarray) -> None:
    """windows[i * size + k, t] = trial[i, t + k - left], where that exists; then a row of ones."""
    size = (len(windows) - 1) // len(trial)
    for i in range(len(trial)):
        for k in range(size):
            _place(trial[i, max(k - left, 0) :], max(left - k, 0), windows[i * size + k])
    windows[-1] = 1


@_loop
def window_products(x: ndarray, matrix: ndarray, left: int, y: ndarray) -> None:
    """A convolution to (batch, time, maps) as a product a trial. The matrix ends in the bias."""
    windows = np.zeros((len(matrix), x.shape[2]), x.dtype)
    for n in range(len(x)):
        _windows(x[n], left, windows)
        np.dot(windows.T, matrix, y[n])


@_loop
def add_window_gradients(
    grad: ndarray, x: ndarray, matrix: ndarray, left: int, grad_x: ndarray, grad_matrix: ndarray
) -> None:
    """Of `window_products`, from the gradient at its output."""
    (n_trials, n_in, n_times), size = x.shape, (len(matrix) - 1) // x.shape[1]
    windows, share = np.zeros((len(matrix), n_times), x.dtype), np.empty_like(matrix)
    errors = np.empty_like(windows)
    for n in range(n_trials):
        _windows(x[n], left, windows)
        np.dot(windows, grad[n], share)
        for row in range(len(share)):
            for column in range(share.shape[1]):
                grad_matrix[row, column] += share[row, column]
        np.dot(matrix, grad[n].T, errors)
        for i in range(n_in):
            for k in range(size):
                uses, target = (
                    errors[i * size + k, max(left - k, 0) :],
                    grad_x[n, i, max(k - left, 0) :],
                )
                for t in range(n_times - abs(k - left)):
                    target[t] += uses[t]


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
def elu_error(x: ndarray, target: ndarray, slope: ndarray, sums: ndarray) -> None:
    """Each trial's sum of (ELU(x) - target)², and half its slope. `x` is (batch, time, maps)."""
    errors = np.empty_like(x[0])
    flat = errors.reshape(-1)
    for n in range(len(x)):
        for t in range(x.shape[1]):
            for m in range(x.shape[2]):
                errors[t, m] = target[n, m, t]
        values, slopes = x[n].reshape(-1), slope[n].reshape(-1)
        for i in range(len(flat)):
            y, elu_slope = _elu(values[i])
            flat[i] = y - flat[i]
            slopes[i] = flat[i] * elu_slope
        sums[n] = _sums(flat, flat, x.dtype.type(0), x.dtype.type(0))[1]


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
    def by(size: int) -> None:
        for i in range(len(values)):
            value = values[i]
            for k in range(size):
                repeated[size * i + k] = value

    # As above: the usual strides are spelled out for the compiler.
    if size == 1:
        by(1)
    elif size == 4:
        by(4)
    elif size == 8:
        by(8)
    else:
        by(size)


@_loop
def normalise(
    x: ndarray, weight: ndarray, bias: ndarray, eps: float, elu: int, pool: int,
    y: ndarray, kept: ndarray, mean: ndarray, variance: ndarray,
) -> None:  # fmt: skip
    """Batch norm with an ELU before it (-1), after it (1) or none (0); then means of `pool`.

    `kept` gets the output of an ELU before, as (batch, maps, time), or the slope of one after, as
    (maps, batch, pooled time). A map at a time stays in the cache.
    """
    n_trials, n_maps, n_out = y.shape
    normal, pooled = np.empty((n_trials, n_out * pool), x.dtype), np.empty_like(y[:, 0])
    flat, source = normal.reshape(-1), kept if elu < 0 else x
    for m in range(n_maps):
        if elu < 0:
            for n in range(n_trials):
                for t in range(x.shape[2]):
                    kept[n, m, t] = _elu(x[n, m, t])[0]
        _moments(source, m, mean, variance)
        centre, shift = mean[m], bias[m]
        scale = x.dtype.type(weight[m] / np.sqrt(variance[m] + eps))
        for n in range(n_trials):
            for t in range(normal.shape[1]):
                normal[n, t] = (source[n, m, t] - centre) * scale + shift
        if elu > 0:
            slopes = kept[m].reshape(-1)
            for i in range(len(flat)):
                flat[i], slopes[i] = _elu(flat[i])
        if pool > 1:
            _block_means(flat, pool, pooled.reshape(-1))
        for n in range(n_trials):
            _place(pooled[n] if pool > 1 else normal[n], 0, y[n, m])


@_loop
def normalise_gradients(
    grad: ndarray, x: ndarray, weight: ndarray, eps: float, elu: int, pool: int,
    kept: ndarray, mean: ndarray, variance: ndarray,
    grad_x: ndarray, grad_weight: ndarray, grad_bias: ndarray,
) -> None:  # fmt: skip
    """Of `normalise`, from the gradient at its output."""
    (n_trials, n_maps, n_times), real = x.shape, x.dtype.type
    errors = np.zeros((n_trials, n_times), x.dtype)  # `pool` times those at the norm's own output
    source, count = kept if elu < 0 else x, n_trials * n_times
    for m in range(n_maps):
        centre, total, along = mean[m], 0.0, 0.0
        for n in range(n_trials):
            _repeat(grad[n, m], pool, errors[n])
            if elu > 0:
                for t in range(kept.shape[2]):
                    errors[n, t] *= kept[m, n, t]
            plain, product = _sums(errors[n], source[n, m], real(0), centre)
            total, along = total + plain, along + product
        inverse = 1 / np.sqrt(variance[m] + eps)
        grad_weight[m], grad_bias[m] = along * inverse / pool, total / pool
        scale, shift = real(weight[m] * inverse / pool), real(total / count)
        gain, bent = real(along * inverse**2 / count), real(elu < 0)
        for n in range(n_trials):
            for t in range(n_times):
                value = source[n, m, t]
                slope = real(1) + bent * min(value, real(0))  # of an ELU, from its output
                grad_x[n, m, t] = (errors[n, t] - shift - (value - centre) * gain) * scale * slope


@_loop
def drop(x: ndarray, draws: ndarray, threshold: int, gain: float, y: ndarray) -> None:
    """Of flat arrays: x * gain, or zero where the int16 draw is below `threshold`."""
    least, kept, dropped = np.int32(threshold), x.dtype.type(gain), x.dtype.type(0)
    for i in range(len(x)):
        y[i] = x[i] * (kept if draws[i] >= least else dropped)
