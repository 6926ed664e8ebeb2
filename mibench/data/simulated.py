"""Simulated motor imagery: mu and beta rhythms that weaken over the imagined limb's cortex."""

from collections.abc import Iterator
from typing import Annotated, ClassVar

import numpy as np
from pydantic import Field, NonNegativeFloat, NonNegativeInt, PositiveInt

from mibench.data.channels import NAMED_SETS, electrode
from mibench.data.source import Recording, Source
from mibench.errors import MibenchError
from mibench.settings import Probability

TMIN, TMAX = -1.5, 4.5
IMAGERY_SECONDS = 4.0
# Where each class's rhythm arises, in electrode steps right of and in front of Cz.
SOURCES = {"left_hand": (2, 0), "right_hand": (-2, 0), "feet": (0, 0), "tongue": (0, 1.5)}
ROWS = {"FP": 4, "AF": 3, "F": 2, "FC": 1, "FT": 1, "C": 0, "T": 0}
ROWS |= {"CP": -1, "TP": -1, "P": -2, "PO": -3, "O": -4}
MONTAGE = list(dict.fromkeys(NAMED_SETS["sensorimotor"] + NAMED_SETS["eegsym16"]))


class Simulated(Source):
    """Simulated motor imagery, which needs no download. Its runs are marked as simulated.

    Mu and beta rhythms weaken over the cortex of the imagined limb, on a 1/f background, with
    differences between subjects. Each subject has two sessions, and the second is the test part.
    """

    simulated: ClassVar[bool] = True

    n_subjects: PositiveInt = 4
    """The number of subjects."""
    n_trials: Annotated[int, Field(ge=4)] = 200
    """The number of trials in each session."""
    n_classes: Annotated[int, Field(ge=2, le=4)] = 2
    """The number of classes, from 2 to 4: left hand, right hand, feet and tongue."""
    effect: Probability = 0.8
    """The share of the rhythm's amplitude that imagery removes, from 0 to 1. With 0, the classes do
    not differ in their rhythms.
    """
    gaze: NonNegativeFloat = 0.0
    """The size in µV of a simulated eye movement that depends on the class. Use it to try `mibench
    audit`.
    """
    sfreq: Annotated[float, Field(ge=64)] = 128.0
    """The sampling rate, in Hz."""
    ch_names: list[str] = MONTAGE
    """The electrodes, by their names in the 10-10 system."""
    seed: NonNegativeInt = 0
    """The seed of the simulation."""

    def subjects(self) -> list[str]:
        return [str(number + 1) for number in range(self.n_subjects)]

    @property
    def reads_in_parallel(self) -> bool:
        return True

    def class_names(self) -> list[str]:
        return list(SOURCES)[: self.n_classes]

    def recordings(self, subject: str) -> Iterator[Recording]:
        rng = np.random.default_rng([self.seed, int(subject)])
        sites = np.array([_position(name) for name in self.ch_names])
        centres = np.array(list(SOURCES.values()))[: self.n_classes]
        centres = centres + rng.normal(0, 0.2, centres.shape)
        mu, beta = rng.uniform(9.5, 12), rng.uniform(19, 24)
        gain, effect = rng.uniform(0.8, 1.25), self.effect * rng.uniform(0.85, 1)
        times = TMIN + np.arange(round((TMAX - TMIN) * self.sfreq)) / self.sfreq
        freqs = np.fft.rfftfreq(len(times), 1 / self.sfreq)
        imagery = np.clip(times / 0.3, 0, 1) * np.clip((IMAGERY_SECONDS - times) / 0.3 + 1, 0, 1)

        def noise(n_signals: int, spectrum: np.ndarray) -> np.ndarray:
            white = rng.standard_normal((self.n_trials, n_signals, len(times)))
            shaped = np.fft.irfft(np.fft.rfft(white) * spectrum, len(times))
            return shaped / np.sqrt(np.mean(spectrum**2))

        peaks = np.exp(-((freqs - mu) ** 2)) + 0.35 * np.exp(-(((freqs - beta) / 2) ** 2))
        for session in ("1", "2"):
            labels = rng.permutation(np.arange(self.n_trials) % self.n_classes)
            rhythms = 8 * noise(self.n_classes, peaks)
            rhythms[np.arange(self.n_trials), labels] *= 1 - effect * imagery
            background = 6 * noise(len(sites), 1 / np.sqrt(np.maximum(freqs, 1)))
            blur = _spread(sites, sites, 0.8)
            signals = blur / np.linalg.norm(blur, axis=1, keepdims=True) @ background
            signals += _spread(sites, centres, 1.2) @ rhythms
            eyes = _spread(sites, np.array([[-4, 2.5], [4, 2.5]]), 1.5) @ [1, -1]
            direction = np.array([1, -1, 0, 0])[labels, None, None]
            signals += self.gaze * direction * eyes[:, None] * imagery
            yield Recording(
                name=f"simulated subject {subject}, session {session}",
                signals=gain * signals,
                sfreq=self.sfreq,
                ch_names=self.ch_names,
                labels=[self.class_names()[label] for label in labels],
                tmin=TMIN,
                session=session,
                is_test=session == "2",
            )


def _position(name: str) -> tuple[float, float]:
    site = electrode(name)
    if site is None or site[0] not in ROWS:
        raise MibenchError(f"Cannot simulate channel {name}. Use 10-10 names in dataset.ch_names.")
    return site[1], ROWS[site[0]]


def _spread(sites: np.ndarray, centres: np.ndarray, width: float) -> np.ndarray:
    """How strongly each centre reaches each site, as (n_sites, n_centres)."""
    return np.exp(-np.sum((sites[:, None] - centres) ** 2, axis=-1) / (2 * width**2))
