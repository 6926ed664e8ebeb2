"""A decoder fed by an amplifier, whose chunks come with time stamps and cannot be trusted."""

import logging
from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from mibench.data.channels import pick_needed
from mibench.data.stream import Prediction
from mibench.decoder import Decoder
from mibench.deploy.signal_checks import AmplitudeCheck, Clock, unit_scales
from mibench.errors import MibenchError

log = logging.getLogger(__name__)


class LiveDecoder:
    """`units` are those that the channels state, which `unit` overrules. Times are seconds."""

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
    ) -> None:
        if not sfreq:
            raise MibenchError("The stream states no regular rate. Give it with --sfreq.")
        if not any(ch_names):
            raise MibenchError(
                f"The stream does not name its {len(ch_names)} channels. Name them all, in its "
                f"order, with --channels A,B,... The decoder needs {', '.join(decoder.ch_names)}."
            )
        self._picks = pick_needed(decoder.ch_names, ch_names, "the stream", "--channels A,B,C")
        self._scales, notes = unit_scales([units[pick] for pick in self._picks], unit)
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
        gaps = self._clock.gaps(stamps)
        if warning := self._clock.check_rate():
            log.warning(warning)
        found, edges = [], sorted({0, *gaps, len(stamps)})
        for start, stop in pairwise(edges):
            if start in gaps:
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
            log.info("The windows are decoded again.")
        self._fault = fault
