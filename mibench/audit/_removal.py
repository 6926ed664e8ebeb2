"""What a decoder loses on its test trials without some channels, a band or a time window.

A removed part is swapped with that of another test trial. That removes what it says of the class
and, unlike zeros, leaves a signal of the kind that the decoder knows.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

import numpy as np

from mibench.data._edges import mains_at, subtracted
from mibench.data.align import align
from mibench.data.trials import Trials, by_session, session_numbers
from mibench.decoder import Decoder, likeliest
from mibench.runs._electrodes import chain_or_empty, electrode_signals
from mibench.runs.job import FoldKey, fold_folder
from mibench.runs.plan import Run
from mibench.training.scoring import score_rows

FADE_SECONDS = 0.06  # a jump at a window's end would reach all bands


@dataclass(frozen=True)
class Part:
    kind: Literal["channel", "band", "time"]
    name: str
    span: tuple[float, float] = (0, 0)  # in Hz, or in seconds from the cue
    ch_names: tuple[str, ...] = ()


class TestedFold:
    """A fold's decoder and test trials.

    Channels are swapped as they were recorded. After a reference, a step or the alignment, each
    holds some of the others, and swapping it would give a signal that no recording can give.
    """

    def __init__(self, run: Run, key: FoldKey, decoder: Decoder, electrodes: np.ndarray) -> None:
        self.trials, self.decoder = run.study.trials, decoder
        self.subject, self.number = key
        self.chain = chain_or_empty(run.config, self.trials, decoder.chain)
        self.rows, numbers = run.study.splits[key].test, session_numbers(self.trials)
        self.labels, self.sessions = self.trials.labels[self.rows], numbers[self.rows]
        self.electrodes = electrodes[self.rows]
        # A session is aligned by all of its trials, not only by those that this fold tests.
        self.context: list[tuple[np.ndarray, np.ndarray]] = []
        for own in by_session(self.sessions) if decoder.preprocess.aligned else ():
            rows = np.flatnonzero(numbers == self.sessions[own[0]])
            self.context.append((rows, self.chain(electrodes[rows])))
        self.signals = self._preprocessed(self.electrodes)
        self.accuracy = self._accuracy(self.signals)

    def loss(self, part: Part, donors: np.ndarray) -> float:
        """Of accuracy, if trial `i` takes `part` from trial `donors[i]`."""
        if part.kind == "channel":
            inside = np.isin(self.chain.inputs, part.ch_names)[:, None]
            swapped = self._preprocessed(np.where(inside, self.electrodes[donors], self.electrodes))
        else:
            swap = swap_band if part.kind == "band" else swap_window
            swapped = swap(self.signals, self.signals[donors], part.span, self.trials)
        return self.accuracy - self._accuracy(swapped)

    def _preprocessed(self, electrodes: np.ndarray) -> np.ndarray:
        signals = self.chain(electrodes)
        for rows, session in self.context:
            own = np.isin(self.rows, rows)
            places = np.searchsorted(rows, self.rows[own])
            session[places] = signals[own]
            rejected = self.trials.rejected[rows]
            signals[own] = align(session, self.decoder.preprocess, rejected=rejected)[places]
        return signals

    def _accuracy(self, signals: np.ndarray) -> float:
        found = score_rows(self.decoder, signals, np.arange(len(signals)), None, self.sessions)
        return float(np.mean(likeliest(found) == self.labels))


def tested_folds(run: Run) -> Iterator[TestedFold]:
    """The requested folds, which must be finished."""
    trials, electrodes = run.study.trials, None
    for key in run.requested:
        decoder = Decoder.load(fold_folder(run.folder, *key))
        if electrodes is None:
            chain = chain_or_empty(run.config, trials, decoder.chain)
            electrodes = electrode_signals(run.config, trials, chain)
        yield TestedFold(run, key, decoder, electrodes)


def passes(run: Run, band: tuple[float, float]) -> bool:
    """Whether the run's filter and rate let part of `band` through."""
    low, high = run.config.preprocess.band or (None, None)
    return max(band[0], low or 0) < min(band[1], high or run.config.preprocess.sfreq / 2)


def swap_band(
    signals: np.ndarray, donors: np.ndarray, band: tuple[float, float], trials: Trials
) -> np.ndarray:
    """`signals` (n_trials, n_chans, n_times) with the `band` of `donors`."""
    low, high = band
    if trials.edges == "wrap":
        return _swap_bins(signals, donors, low, high, trials.sfreq)
    # The FFT would spread drift and mains over all bands, so they are swapped whole with their own.
    change, mains = donors.astype(np.float64) - signals, mains_at(trials.sfreq)
    rest = subtracted(change, trials.sfreq, mains, line=True)
    others = [tone for tone in mains if not low <= tone < high]
    own = subtracted(change - rest, trials.sfreq, others, line=low > 0)
    in_band = _swap_bins(np.zeros_like(rest), rest, low, high, trials.sfreq)
    return (signals + own + in_band).astype(np.float32)


def _swap_bins(
    signals: np.ndarray, donors: np.ndarray, low: float, high: float, sfreq: float
) -> np.ndarray:
    freqs = np.fft.rfftfreq(signals.shape[-1], 1 / sfreq)
    inside = (freqs >= low) & (freqs < high)
    spectra = np.where(inside, np.fft.rfft(donors), np.fft.rfft(signals))
    return np.fft.irfft(spectra, signals.shape[-1]).astype(np.float32)


def swap_window(
    signals: np.ndarray, donors: np.ndarray, window: tuple[float, float], trials: Trials
) -> np.ndarray:
    """`signals` (n_trials, n_chans, n_times) with the `window` of `donors`, faded in and out."""
    times = trials.tmin + np.arange(signals.shape[-1]) / trials.sfreq
    after_start, after_end = (
        np.clip((times - edge) / FADE_SECONDS + 0.5, 0, 1)
        if times[0] < edge <= times[-1]
        else 1.0 * (times >= edge)
        for edge in window
    )
    change = donors.astype(np.float64) - signals
    if trials.edges == "extend":  # another trial's offset, drift and mains can dwarf the EEG
        change = subtracted(change, trials.sfreq, mains_at(trials.sfreq), line=True)
    return (signals + (after_start - after_end) * change).astype(np.float32)
