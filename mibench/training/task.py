"""What one fold's training is given."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mibench.data.sessions import session_numbers
from mibench.data.trials import Trials
from mibench.models.construction import TARGET, Shape
from mibench.splits import Split
from mibench.training.examples import Examples
from mibench.training.transforms import StudyCache, Transformed


@dataclass(frozen=True)
class Task:
    """All that training may see."""

    train: Examples
    validation: Examples
    shape: Shape
    classes: list[str]
    sources: list[str]
    cache: StudyCache | None = None

    @classmethod
    def from_split(cls, trials: Trials, split: Split, cache: StudyCache | None = None) -> "Task":
        subjects = list(dict.fromkeys(trials.subject[split.train].tolist()))
        sources = [subject for subject in subjects if subject != split.subject]
        numbers = {subject: number for number, subject in enumerate(sources)}
        sessions = session_numbers(trials)

        def examples(rows: np.ndarray) -> Examples:
            owners = trials.subject[rows].tolist()
            domains = np.array([numbers.get(subject, TARGET) for subject in owners], dtype=int)
            labels = trials.labels[rows]
            return Examples(trials.signals, rows, labels, domains, sessions=sessions[rows])

        n_sources = len(sources) if split.has_sources or split.subject in subjects else 0
        n_chans, n_times = trials.signals.shape[1:]
        shape = Shape(
            n_chans,
            n_times,
            len(trials.classes),
            trials.sfreq,
            trials.ch_names,
            n_sources,
            trials.edges,
        )
        train, validation = examples(split.train), examples(split.validation)
        return cls(train, validation, shape, trials.classes, sources, cache)

    def cached_for(self, model: Any, config: dict[str, Any]) -> "Task":
        """The task whose examples find `model.transform` of their trials in the study's cache."""
        cached = Transformed.of(self.cache, model, config) if self.cache else None
        train, validation = (replace(each, cached=cached) for each in (self.train, self.validation))
        return replace(self, train=train, validation=validation)

    def without_validation(self) -> "Task":
        """The task in which the validation trials train too."""
        everything = self.train.join(self.validation)
        return replace(self, train=everything, validation=self.validation.take(slice(0)))
