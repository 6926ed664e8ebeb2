"""What one fold's training is given."""

from dataclasses import dataclass, replace

import numpy as np

from mibench.data.trials import Trials
from mibench.models.base import TARGET
from mibench.models.construction import Shape
from mibench.splits import Split
from mibench.training.examples import Examples


@dataclass(frozen=True)
class Task:
    """All that training may see."""

    train: Examples
    validation: Examples
    shape: Shape
    classes: list[str]
    sources: list[str]

    @classmethod
    def from_split(cls, trials: Trials, split: Split) -> "Task":
        subjects = list(dict.fromkeys(trials.subject[split.train].tolist()))
        sources = [subject for subject in subjects if subject != split.subject]
        numbers = {subject: number for number, subject in enumerate(sources)}

        def examples(rows: np.ndarray) -> Examples:
            domains = [numbers.get(subject, TARGET) for subject in trials.subject[rows].tolist()]
            return Examples(trials.signals, rows, trials.labels[rows], np.array(domains, dtype=int))

        n_sources = len(sources) if split.has_sources or split.subject in subjects else 0
        n_chans, n_times = trials.signals.shape[1:]
        shape = Shape(
            n_chans, n_times, len(trials.classes), trials.sfreq, trials.ch_names, n_sources
        )
        return cls(
            examples(split.train), examples(split.validation), shape, trials.classes, sources
        )

    def without_validation(self) -> "Task":
        """The task in which the validation trials train too."""
        everything = self.train.join(self.validation)
        return replace(self, train=everything, validation=self.validation.take(slice(0)))
