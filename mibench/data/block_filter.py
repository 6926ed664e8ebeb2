"""A recursive filter over many series at once, as matrix products.

`sosfilt` steps through one sample of one series at a time. But a block of outputs and the state
after it are linear in the state before it and the block of inputs, so one product takes that step
for all series.
"""

import numpy as np
import scipy

BLOCK = 22  # samples


class BlockFilter:
    """`sections` in SciPy's form, and their `steady_state` for an input of one."""

    def __init__(self, sections: np.ndarray, steady_state: np.ndarray) -> None:
        self.steady_state, self.n_states = steady_state.reshape(-1, 1), steady_state.size
        basis = np.eye(self.n_states + BLOCK)
        states = basis[:, : self.n_states].reshape(len(basis), -1, 2).swapaxes(0, 1)
        outputs, states = scipy.signal.sosfilt(sections, basis[:, self.n_states :], zi=states)
        # From a state above a block of inputs to its outputs above the next state.
        self.step = np.hstack([outputs, states.swapaxes(0, 1).reshape(len(basis), -1)]).T.copy()

    def __call__(self, series: np.ndarray) -> np.ndarray:
        """Filter the columns of (n_times, n_series), each from its first value's steady state."""
        n_times, n_states = len(series), self.n_states
        rows = np.empty((n_states + n_times + -n_times % BLOCK, series.shape[1]))
        rows[:n_states] = self.steady_state * series[0]
        rows[n_states : n_states + n_times] = series
        rows[n_states + n_times :] = 0
        # Each step leaves its state just above the next block.
        for start in range(0, n_times, BLOCK):
            window = rows[start : start + n_states + BLOCK]
            window[:] = self.step @ window
        return rows[:n_times]
