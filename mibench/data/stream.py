"""Raw samples in, probabilities out, as the signal arrives.

Each window is cut from the raw samples and preprocessed as a training trial is. So a zero-phase
filter runs backward from the window's last sample, which has arrived, and never from a later one.
"""

import logging
from bisect import insort
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from mibench.data._chain import Chain, before_steps
from mibench.data.align import (
    OUTLYING,
    OUTLYING_TRIAL,
    Reference,
    RunningReference,
    covariances_of,
    updated,
    whiten,
)
from mibench.data.channels import pick_needed
from mibench.data.epoching import check_filters, signal_fault
from mibench.data.preprocess import (
    LEAD_SECONDS,
    filtered_after,
    leads_in,
    preprocess,
    ringing_notes,
    scale,
)
from mibench.errors import MibenchError
from mibench.settings import Preprocess

AlignBy = Literal["signal", "cues"]
NO_OUTPUT = "give the model no finite output"

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Prediction:
    """The result for one window of a stream. Times are seconds from the stream's first sample."""

    end: int
    """The number of samples that had arrived when the window was complete."""
    time: float
    """The same moment, in seconds."""
    probabilities: np.ndarray
    """The class probabilities, of shape (n_classes,). They are NaN if there is a `fault`."""
    cue: float | None = None
    """The time of the cue, if this is the window of a cue."""
    fault: str = ""
    """What is wrong with the samples, such as "are flat on C3". It is empty if nothing is."""
    is_usable: bool = True
    """False if the samples caused the fault, and not the model."""


class Stream:
    """Predicts a signal as it arrives. `Decoder.stream` makes it, and describes the arguments.

    If the decoder aligns, a window is whitened as if it were the session's next trial: by the mean
    covariance of the reference, the trials that have ended, and the window itself. The trials are
    the windows of the cues. With `align_by="signal"`, they are consecutive windows from the first
    sample on, without artefacts.

    `scale_notes` says whether the amplitude of the first usable window differs from that of the
    training trials.
    """

    def __init__(
        self,
        score: Callable[[np.ndarray], np.ndarray],
        n_classes: int,
        needed: Sequence[str],
        steps: Preprocess,
        reference: Reference | None,
        scale_notes: Callable[[np.ndarray], list[str]],
        *,
        sfreq: float,
        ch_names: Sequence[str],
        step: float | None,
        align_by: AlignBy,
        chain: Chain | None = None,
    ) -> None:
        assert steps.tmax is not None
        if not (np.isfinite(sfreq) and (steps.tmax - steps.tmin) * sfreq >= 2):
            raise MibenchError(
                f"A rate of {sfreq:g} Hz is not valid. Give the number of samples per second."
            )
        if step is not None and not 0 < step < np.inf:
            raise MibenchError(f"A step of {step:g} is not valid. Give a time above 0 seconds.")
        if align_by not in ("signal", "cues"):
            raise MibenchError(f"align_by={align_by!r} is not valid. Give 'signal' or 'cues'.")
        self.sfreq, self.ch_names, self.step, self.align_by = sfreq, list(ch_names), step, align_by
        self.reference = reference  # as it is now
        factor = OUTLYING_TRIAL if align_by == "cues" else OUTLYING
        self._running, self._scale_notes = RunningReference(reference, steps, factor), scale_notes
        self.notes = check_filters("the stream", sfreq, steps)
        self.picks = pick_needed(needed, ch_names, "the stream")
        self.n_samples = round((steps.tmax - steps.tmin) * sfreq)  # of a window
        self._score, self._n_classes, self._needed, self._steps = score, n_classes, needed, steps
        self._chain, self._before_steps = chain, before_steps(steps)
        self._n_times = round((steps.tmax - steps.tmin) * steps.sfreq)
        self._longest_lead = round(LEAD_SECONDS * sfreq) if leads_in(steps) else 0
        self._is_checked = False  # the amplitude, once a window is usable
        self._edges_checked = False  # once such a window also has its whole lead-in
        # A model's first call is its slowest, and no sample should wait for it.
        noise = np.random.default_rng(0).standard_normal((len(needed), self.n_samples))
        score(self._aligned(self._preprocessed(noise[:, :0], noise))[None])
        self.restart()

    def restart(self) -> None:
        """Forget the samples, the time and the cues, as after a gap. The alignment stays."""
        self.n_received = 0
        self._buffer = np.empty((len(self.picks), 0))
        self._cues: list[int] = []  # the samples of those whose window is not complete, sorted
        self._n_steps, self._n_trials = 0, 0
        self._last_cued = (0, 0)  # where the last cue's window ended, and the one before it

    def add_cue(self, time: float) -> None:
        """Ask for the window of a cue at `time` seconds, before that window is complete."""
        if not np.isfinite(time):
            raise MibenchError(f"A cue at {time} is not valid. Give seconds from the first sample.")
        onset = round(time * self.sfreq)
        if self._end_of(onset) <= self.n_received:
            raise MibenchError(
                f"The window of the cue at {time:g} s has passed: the stream is at "
                f"{self.n_received / self.sfreq:g} s. Add a cue before its window's last sample."
            )
        insort(self._cues, onset)

    def push(self, chunk: np.ndarray) -> list[Prediction]:
        """Take the next microvolts (n_chans, n_samples). Returns the windows that they complete."""
        chunk = np.asarray(chunk, dtype=np.float64)
        if chunk.ndim != 2 or len(chunk) != len(self.ch_names):
            raise MibenchError(
                f"Expected ({len(self.ch_names)}, n_samples), got {chunk.shape}. Put the channels "
                "first, and name them all with ch_names=[...]."
            )
        self._buffer = np.hstack([self._buffer, chunk[self.picks]])
        self.n_received += chunk.shape[1]
        predictions = []
        while (end := min(ends := self._next_ends())) <= self.n_received:
            # Of windows that end together, those that move the alignment come last.
            if end == ends[0]:
                self._n_steps += 1
                predictions.append(self._predict(int(end), self._longest_lead))
            elif end == ends[1]:
                predictions.append(self._predict_cue(self._cues.pop(0)))
            else:
                self._n_trials += 1
                window = self._window(int(end), self._longest_lead)[0]
                if window is not None:
                    self.reference = self._running.add(covariances_of(window))
        self._buffer = self._buffer[:, -(self._longest_lead + self.n_samples) :]
        return predictions

    def _next_ends(self) -> tuple[float, float, float]:
        """Of the next sliding window, the next cue's, and the next that counts as a trial."""
        sliding = cued = trial = np.inf
        if self.step:
            sliding = self.n_samples + round(self._n_steps * max(self.step * self.sfreq, 1))
        if self._cues:
            cued = self._end_of(self._cues[0])
        if self._steps.aligned and self.align_by == "signal":
            trial = self.n_samples * (self._n_trials + 1)
        return sliding, cued, trial

    def _end_of(self, onset: int) -> int:
        return onset + round(self._steps.tmin * self.sfreq) + self.n_samples

    def _predict_cue(self, onset: int) -> Prediction:
        end = self._end_of(onset)
        if end > self._last_cued[0]:  # else two cues share a sample
            self._last_cued = end, self._last_cued[0]
        # As in training, a trial's filter reads no sample of the trial before it.
        lead = min(max(end - self.n_samples - self._last_cued[1], 0), self._longest_lead)
        return self._predict(end, lead, onset / self.sfreq)

    def _predict(self, end: int, lead: int, cue: float | None = None) -> Prediction:
        window, fault = self._window(end, lead)
        if window is None:
            return self._faulty(end, cue, fault, is_usable=False)
        # One window a call, so that no model can take statistics from what shares its chunk.
        probabilities = self._score(self._aligned(window)[None])[0]
        if cue is not None and self._steps.aligned and self.align_by == "cues":
            self.reference = self._running.add(covariances_of(window))
        if not np.isfinite(probabilities).all():
            return self._faulty(end, cue, NO_OUTPUT, is_usable=True)
        return Prediction(end, end / self.sfreq, probabilities, cue)

    def _faulty(self, end: int, cue: float | None, fault: str, is_usable: bool) -> Prediction:
        unknown = np.full(self._n_classes, np.nan)
        return Prediction(end, end / self.sfreq, unknown, cue, fault, is_usable)

    def _window(self, end: int, lead: int) -> tuple[np.ndarray | None, str]:
        """The window that ends at `end`, preprocessed but not aligned; or what is wrong with it."""
        if end < self.n_samples:
            return None, "begin before the stream"
        start = self._buffer.shape[1] - (self.n_received - end) - self.n_samples
        raw = np.ascontiguousarray(self._buffer[:, start : start + self.n_samples])
        if fault := signal_fault(raw, self._needed):
            return None, fault[0]
        before = self._buffer[:, max(start - lead, 0) : start]
        window = self._preprocessed(before, raw)
        if not self._is_checked:
            if raw.std(axis=1).max() < 1e-2:
                raise MibenchError("These samples look like volts. Multiply them by 1e6.")
            for note in self._scale_notes(window[None]):
                log.warning(note)
            self._is_checked = True
        if not self._edges_checked and before.shape[1] == lead:
            joined = np.hstack([before, raw])[None]
            for note in ringing_notes(joined, lead, self.sfreq, self._n_times, self._steps):
                log.warning(note)
            self._edges_checked = True
        return window, ""

    def _preprocessed(self, lead: np.ndarray, raw: np.ndarray) -> np.ndarray:
        steps = self._before_steps
        if leads_in(steps):
            window = scale(filtered_after(lead, raw, self.sfreq, self._n_times, steps), steps)
        else:
            window = preprocess(raw, self.sfreq, self._n_times, steps)
        return self._chain(window[None])[0] if self._chain else window

    def _aligned(self, window: np.ndarray) -> np.ndarray:
        if not self._steps.aligned:
            return window
        mean = updated(self.reference, covariances_of(window), self._steps)
        return whiten(window, mean.covariance)
