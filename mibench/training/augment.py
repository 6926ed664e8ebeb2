"""Augmentation of training batches (batch, n_chans, n_times)."""

import numpy as np

from mibench.data.channels import hemispheres, mirrored_labels
from mibench.errors import MibenchError
from mibench.models.construction import Shape
from mibench.settings import Augment
from mibench.training._augment_steps import Pair, Step, apply_step, make_step


class Augmenter:
    """Applies the built-in changes of `settings` to a copy of a batch, and then its `steps`."""

    def __init__(self, settings: Augment, shape: Shape, classes: list[str]) -> None:
        self.settings, self.max_shift = settings, round(settings.max_shift * shape.sfreq)
        self.notes: list[str] = []
        self.opposite_labels = mirrored_labels(classes) if settings.mirror else None
        self.left: list[int] = []
        self.right: list[int] = []
        try:
            self.left, _, self.right = hemispheres(shape.ch_names)
        except MibenchError:
            if settings.eegsym:
                raise
            self.opposite_labels = None
        if settings.mirror and self.opposite_labels is None:
            self.notes.append(
                "Trials are not mirrored: that needs a symmetric montage, and classes named as "
                "opposites, such as left_hand and right_hand."
            )
        mirrors = self.opposite_labels is not None
        chances = settings.eegsym, settings.recombine, settings.shift
        self.active = bool(any(chances) or mirrors or settings.steps)
        self.n_classes = shape.n_classes
        # Each one draws even at a chance of 0, and stored results depend on those draws.
        self.steps: list[tuple[str, Step]] = [("augment.mirror", self._mirror)] if mirrors else []
        self.steps += [
            ("augment.recombine", self._recombine),
            ("augment.shift", self._shift),
            ("augment.eegsym", self._eegsym),
            *(make_step(config, shape.sfreq, shape.ch_names) for config in settings.steps),
        ]

    def __call__(
        self, signals: np.ndarray, labels: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        signals, labels = signals.copy(), labels.copy()
        for name, step in self.steps:
            signals, labels = apply_step(name, step, signals, labels, rng, self.n_classes)
        return signals, labels

    def _mirror(self, signals: np.ndarray, labels: np.ndarray, rng: np.random.Generator) -> Pair:
        assert self.opposite_labels is not None
        chosen = _draw(self.settings.mirror, len(labels), rng)
        sides, swapped = self.left + self.right, self.right + self.left
        signals[chosen[:, None], sides] = signals[chosen[:, None], swapped]
        labels[chosen] = self.opposite_labels[labels[chosen]]
        return signals, labels

    def _recombine(self, signals: np.ndarray, labels: np.ndarray, rng: np.random.Generator) -> Pair:
        chosen = _draw(self.settings.recombine, len(labels), rng)
        recombine(signals, labels, chosen, self.settings.n_segments, rng)
        return signals, labels

    def _shift(self, signals: np.ndarray, labels: np.ndarray, rng: np.random.Generator) -> Pair:
        for index in _draw(self.settings.shift, len(labels), rng):
            shift = rng.integers(-self.max_shift, self.max_shift + 1)
            signals[index] = np.roll(signals[index], shift, axis=-1)
        return signals, labels

    def _eegsym(self, signals: np.ndarray, labels: np.ndarray, rng: np.random.Generator) -> Pair:
        for index in _draw(self.settings.eegsym, len(labels), rng):
            kind, noisy = rng.integers(3), bool(rng.integers(2))
            if kind == 2:
                side = self.left if rng.integers(2) else self.right
                disturb_hemisphere(signals[index], side, noisy, rng)
            else:
                (delay, patch)[kind](signals[index], noisy, rng)
        return signals, labels


def _draw(chance: float, n_trials: int, rng: np.random.Generator) -> np.ndarray:
    return np.flatnonzero(rng.random(n_trials) < chance)


def recombine(
    signals: np.ndarray,
    labels: np.ndarray,
    chosen: np.ndarray,
    n_segments: int,
    rng: np.random.Generator,
) -> None:
    """Take each segment of the `chosen` trials from a random trial of the same class, in place."""
    for label in np.unique(labels[chosen]):
        targets, donors = chosen[labels[chosen] == label], np.flatnonzero(labels == label)
        for segment in np.array_split(signals, n_segments, axis=-1):
            segment[targets] = segment[rng.choice(donors, len(targets))]


def delay(trial: np.ndarray, noisy: bool, rng: np.random.Generator) -> None:
    """Delay a trial by less than a sixth of its length, behind zeros or noise, in place."""
    shift, spread = rng.integers(1, max(trial.shape[1] // 6, 2)), trial.std()
    trial[:, shift:] = trial[:, :-shift]
    trial[:, :shift] = rng.normal(0, spread, (len(trial), shift)) if noisy else 0


def patch(trial: np.ndarray, noisy: bool, rng: np.random.Generator) -> None:
    """Blank one interval of some channels, or add noise to it, in place."""
    n_chans, n_times = trial.shape
    channels = rng.choice(n_chans, rng.integers(1, max(n_chans - 1, 2)), replace=False)
    length = int(rng.uniform(0.2, 1) * n_times)
    start = rng.integers(n_times - length + 1)
    if not noisy:
        trial[channels, start : start + length] = 0
        return
    rows = trial[channels]
    mean, spread = rows.mean(1, keepdims=True), rows.std(1, keepdims=True)
    noise = rng.standard_normal((len(rows), length)) * rng.uniform(0.01, 2, spread.shape)
    rows[:, start : start + length] += spread * noise
    # Back to each channel's own mean and spread, which for z-scored trials is z-scoring again.
    scale = spread / np.maximum(rows.std(1, keepdims=True), 1e-12)
    trial[channels] = (rows - rows.mean(1, keepdims=True)) * scale + mean


def disturb_hemisphere(
    trial: np.ndarray, side: list[int], noisy: bool, rng: np.random.Generator
) -> None:
    """Shuffle one side's channels, or replace them by noise of the trial's spread, in place."""
    if noisy:
        trial[side] = rng.normal(0, trial.std(), (len(side), trial.shape[1]))
    else:
        trial[side] = trial[rng.permutation(side)]
