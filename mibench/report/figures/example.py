"""The one fold that stands for a run in figures of weights and signals."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from mibench.errors import MibenchError
from mibench.report.figures.style import Missing
from mibench.report.results import Result, is_ensemble, local_trials
from mibench.runs.store import FoldKey, StoredRun

if TYPE_CHECKING:
    from mibench.data.trials import Trials
    from mibench.decoder import Decoder


@dataclass(frozen=True)
class Example:
    """The first fold of the subject with the median accuracy: typical, and not the best."""

    result: Result

    @cached_property
    def run(self) -> StoredRun:
        return max(self.result.runs, key=lambda run: len(run.finished))

    @cached_property
    def key(self) -> FoldKey:
        first_folds = dict(reversed(self.run.finished))
        ranked = self.result.accuracy[list(first_folds)].sort_values(kind="stable").index
        subject = ranked[(len(ranked) - 1) // 2]
        return subject, first_folds[subject]

    @property
    def origin(self) -> str:
        """For a caption. Figures draw one member, which must not pass for a whole ensemble."""
        subject, fold = self.key
        place = f"subject {subject} (median accuracy), fold {fold}"
        return f"{place}, first member of the ensemble" if is_ensemble(self.run) else place

    def declares(self, figure: str, method: str) -> bool:
        """Whether the model asks for `figure`, which is drawn from its `method`."""
        is_declared = figure in self.run.models[0].figures
        if is_declared and not hasattr(self.decoder.members[0].model, method):
            raise Missing(f"The model asks for this figure, but has no method `{method}`.")
        return is_declared

    def load(self, key: FoldKey) -> "Decoder":
        from mibench.decoder import Decoder

        return Decoder.load(self.run.fold_folder(*key))

    @cached_property
    def decoder(self) -> "Decoder":
        return self.load(self.key)

    @cached_property
    def trials(self) -> "Trials":
        # The output folder may have moved since the run, and its cache with it.
        config = self.run.config.model_copy(update={"output_dir": self.run.folder.parents[1]})
        try:
            trials = local_trials(config)
        except (MibenchError, OSError) as error:
            raise Missing(f"The run's data cannot be read. {error}") from error
        if trials.identity != self.run.info["identity"]:
            raise Missing("The data have changed since the run.")
        from mibench.data.subject import finished

        chain = self.decoder.chain if self.run.config.preprocess.steps else None
        return finished(trials, chain, trials.subjects, np.empty(0))

    @cached_property
    def test_rows(self) -> np.ndarray:
        """The fold's test trials, as rows of `trials`."""
        numbers = [int(number) for number, _ in self.result.fold_trials[self.key]]
        own = self.trials.subject == self.key[0]
        return np.flatnonzero(own & np.isin(self.trials.trial, numbers))


def thinned(rows: np.ndarray, most: int) -> np.ndarray:
    """At most `most` of `rows`, drawn at random but always alike."""
    return np.sort(np.random.default_rng(0).permutation(rows)[:most])
