"""A decoder fed by an amplifier, with checks of the signal's unit, amplitude and clock."""

import logging
from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from mibench.data.channels import pick_needed
from mibench.data.files._channels.units import PLAUSIBLE, scaling_factor, typical_amplitude
from mibench.data.files.content import MICROVOLTS, microvolts_in
from mibench.data.stream import Prediction
from mibench.decoder import Decoder
from mibench.errors import MibenchError

RATE_TOLERANCE = 0.02  # tells 250 Hz from 256
RATE_SPAN, N_SPANS = 2.0, 3  # a rate is wrong if it is off in so many spans of so many seconds
BURST_SECONDS = 2.0  # samples that arrive in bursts are equally late again within this time
log = logging.getLogger(__name__)


class LiveDecoder:
    """A decoder for one stream. Times are seconds.

    `unit` overrules the `units` and scaling `factors` that the channels state.
    """

    def __init__(
        self,
        decoder: Decoder,
        sfreq: float,
        ch_names: Sequence[str],
        units: Sequence[str],
        *,
        unit: str | None,
        step: float,
        max_gap: float,
        factors: Sequence[str] = (),
    ) -> None:
        if not sfreq:
            raise MibenchError("The stream states no regular rate. Give it with --sfreq.")
        if not any(ch_names):
            raise MibenchError(
                f"The stream does not name its {len(ch_names)} channels. Name them all, in the "
                "stream's order, with --channels A,B,... The decoder needs "
                f"{', '.join(decoder.ch_names)}."
            )
        self._picks = pick_needed(decoder.ch_names, ch_names, "the stream", "--channels A,B,C")
        self._scales, notes = unit_scales([units[pick] for pick in self._picks], unit)
        stated = [scaling_factor(factors[pick]) for pick in self._picks] if factors else [1.0]
        if unit is None and set(stated) != {1}:
            self._scales *= stated
            notes.append("The stream's scaling_factor is applied; --unit replaces it.")
        self.stream = decoder.stream(sfreq, step=step)
        self.notes = notes + self.stream.notes
        self.n_gaps = 0
        self._clock, self._fault = Clock(sfreq, max_gap), ""
        n_checked = min(round(sfreq), self.stream.n_samples)  # so, before the first prediction
        self._amplitude = AmplitudeCheck(sfreq, n_checked, float(np.median(self._scales)))

    def push(self, samples: np.ndarray, stamps: np.ndarray) -> list[tuple[Prediction, float]]:
        """The predictions that `samples` (n_chans, n_samples) complete, each with the time stamp
        of its window's last sample."""
        microvolts = samples[self._picks] * self._scales[:, None]
        self._amplitude.add(microvolts)
        n_before, gaps = self._clock.n_samples, self._clock.gaps(stamps)
        if warning := self._clock.check_rate():
            log.warning(warning)
        found, edges = [], sorted({0, *gaps, len(stamps)})
        for start, stop in pairwise(edges):
            if start in gaps and n_before + start < self.stream.sfreq:
                self.stream.restart()  # a first burst looks like a gap, and is worth no warning
            elif start in gaps:
                self._start_again(gaps[start])
            offset = start - self.stream.n_received - 1
            for prediction in self.stream.push(microvolts[:, start:stop]):
                self._tell(prediction.fault)
                found.append((prediction, float(stamps[offset + prediction.end])))
        return found

    def _start_again(self, jump: float) -> None:
        self.n_gaps += 1
        # While gaps follow one another too closely for any window, the first has said it all.
        if self.n_gaps == 1 or self.stream.n_received >= self.stream.n_samples:
            log.warning(
                "The stream has %s of %.2f s. Predictions resume after %g s without one. If its "
                "time stamps only jitter, raise --max-gap.",
                "a gap" if jump > 0 else "a step back in time",
                abs(jump),
                self.stream.n_samples / self.stream.sfreq,
            )
        self.stream.restart()

    def _tell(self, fault: str) -> None:
        if fault and fault != self._fault:
            log.warning("The samples %s. The probabilities are NaN while that lasts.", fault)
        elif self._fault and not fault:
            log.info("Decoding has resumed.")
        self._fault = fault


def unit_scales(stated: Sequence[str], given: str | None) -> tuple[np.ndarray, list[str]]:
    """The microvolts in one step of each channel, from its `stated` unit or `--unit`; and notes."""
    if given is not None:
        return np.full(len(stated), _given_scale(given)), []
    # MNE-LSL states a power of ten. Its 0 means volts, and also that no unit is known.
    powers = {"-3": 1e3, "-6": 1.0, "-9": 1e-3}
    scales = [microvolts_in(unit) or powers.get(unit) for unit in stated]
    unknown = sorted({unit for unit, scale in zip(stated, scales, strict=True) if not scale})
    notes = []
    if unknown:
        what = f"the unit {', '.join(filter(None, unknown))}" if any(unknown) else "no unit"
        notes.append(
            f"The stream states {what}. Microvolts are assumed. If that is wrong, give --unit."
        )
    return np.array([scale or 1.0 for scale in scales]), notes


def _given_scale(unit: str) -> float:
    try:
        scale = microvolts_in(unit) or float(unit)
    except ValueError:
        scale = 0
    if not 0 < scale < np.inf:
        raise MibenchError(
            f"--unit {unit} is not valid. Give {', '.join(MICROVOLTS)}, or microvolts per count."
        )
    return scale


class AmplitudeCheck:
    """Refuses a signal whose first usable `n_samples` cannot be EEG in microvolts."""

    def __init__(self, sfreq: float, n_samples: int, scale: float) -> None:
        self.sfreq, self.n_samples, self.scale = sfreq, n_samples, scale
        self.passed = False
        self._chunks: list[np.ndarray] = []

    def add(self, microvolts: np.ndarray) -> None:
        if self.passed:
            return
        self._chunks.append(microvolts)
        if sum(chunk.shape[1] for chunk in self._chunks) < self.n_samples:
            return
        amplitude = typical_amplitude(np.hstack(self._chunks), self.sfreq)
        self._chunks = []
        if amplitude is None:
            return
        if not PLAUSIBLE[0] <= amplitude <= PLAUSIBLE[1]:
            sent = amplitude / self.scale
            fitting = [
                unit
                for unit, size in MICROVOLTS.items()
                if PLAUSIBLE[0] <= sent * size <= PLAUSIBLE[1]
            ]
            remedy = f"--unit {fitting[0]} if that is its unit, or " if fitting else ""
            raise MibenchError(
                f"The stream's typical amplitude is {amplitude:.3g} µV, but that of EEG lies "
                f"between {PLAUSIBLE[0]:g} and {PLAUSIBLE[1]:g} µV. Check the electrodes, or give "
                f"{remedy}--unit with the microvolts per count."
            )
        self.passed = True


class Clock:
    """Follows a stream's time stamps, to find its gaps and its true rate.

    Both are judged by the lag: how far a stamp is ahead of the count of samples. Within each burst
    of a stream the lag rises and falls again, while lost samples raise it for good.
    """

    def __init__(self, sfreq: float, max_gap: float) -> None:
        self.sfreq, self.max_gap = sfreq, max_gap
        self.n_samples = 0
        self._lags = np.empty(0)  # of the latest samples
        self._span: list[np.ndarray] = []  # the lags of the span that is being measured
        self._lowest: tuple[int, float] | None = None  # the sample and lag, in the span before
        self._rates: list[float] = []  # of the latest spans, while all are off to one side
        self._confirmed = False

    def gaps(self, stamps: np.ndarray) -> dict[int, float]:
        """The positions in the next `stamps` that follow a jump, and its length in seconds."""
        new = stamps - (self.n_samples + np.arange(len(stamps))) / self.sfreq
        n_old, n_recent = len(self._lags), round(BURST_SECONDS * self.sfreq)
        lags, gaps = np.r_[self._lags, new], {}
        for at in np.flatnonzero(np.abs(np.diff(lags)) > self.max_gap) + 1:
            recent = lags[max(at - n_recent, 0) : at]
            is_usual = recent.min() - self.max_gap <= lags[at] <= recent.max() + self.max_gap
            if at >= n_old and not is_usual:
                gaps[int(at - n_old)] = lags[at] - lags[at - 1]
        self._lags, self.n_samples = lags[-n_recent:], self.n_samples + len(stamps)
        self._span.append(new)
        return gaps

    def check_rate(self) -> str:
        """Refuse a rate that was never right. Returns a warning of one that has gone wrong."""
        count = sum(map(len, self._span))
        if count / self.sfreq + max(self._span[-1][-1] - self._span[0][0], 0) < RATE_SPAN:
            return ""
        lags, self._span, before = np.concatenate(self._span), [], self._lowest
        self._lowest = self.n_samples - count + int(lags.round(6).argmin()), float(lags.min())
        if before is None:
            return ""
        n_between = max(self._lowest[0] - before[0], count / 2)
        rate = n_between / max(n_between / self.sfreq + self._lowest[1] - before[1], 1e-6)
        if abs(rate / self.sfreq - 1) <= RATE_TOLERANCE:
            self._confirmed, self._rates = True, []
            return ""
        alike = [each for each in self._rates if (each > self.sfreq) == (rate > self.sfreq)]
        self._rates = [*alike, rate]
        if len(self._rates) != N_SPANS:
            return ""
        found = (
            f"The stream states {self.sfreq:g} Hz, but by its time stamps it delivers "
            f"{np.median(self._rates):.4g} samples per second."
        )
        if self._confirmed:
            return f"{found} Samples are being lost or added, so the predictions are unreliable."
        raise MibenchError(f"{found} Give its true rate with --sfreq, or repair the connection.")
