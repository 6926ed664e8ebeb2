"""A protocol that tests each subject's last trials."""

import numpy as np

from mibench.protocols import Protocol


class MyProtocol(Protocol):
    n_test: int = 20

    def folds(self, trials, own):
        """Yield each fold's training, validation and test rows. `own` marks one subject's."""
        rows = np.flatnonzero(own & ~trials.rejected)
        train, validation = self.withhold_trials(trials, rows[: -self.n_test], 0.2)
        yield train, validation, rows[-self.n_test :]

    def describe(self, validates):
        return f"each subject's last {self.n_test} trials were scored"
