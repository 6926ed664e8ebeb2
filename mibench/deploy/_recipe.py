"""A decoder's preprocessing for a program without mibench: matrices, words and a test vector."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from mibench.data.align import OUTLYING_TRIAL, align
from mibench.data.lead_in import LEAD_SECONDS, filtered_after, leads_in
from mibench.data.preprocess import notch_fits, scale
from mibench.decoder import Decoder, amplitude_of

N_TRIALS = 12  # in the test vector
IMPULSES = 256  # filtered at a time


@dataclass(frozen=True)
class Recipe:
    """From raw trials at `sfreq` Hz, which start `n_lead` samples before the decoder's window."""

    decoder: Decoder
    sfreq: float
    n_lead: int
    n_samples: int  # the lead included

    @classmethod
    def of(cls, decoder: Decoder, sfreq: float | None = None) -> Self:
        steps = decoder.preprocess
        sfreq = sfreq or decoder.provenance.get("recorded_sfreq") or steps.sfreq
        n_lead = round(LEAD_SECONDS * sfreq) if leads_in(steps) else 0
        duration = decoder.duration if steps.tmax is None else steps.tmax - steps.tmin
        return cls(decoder, sfreq, n_lead, n_lead + round(duration * sfreq))

    @property
    def tmin(self) -> float:
        return self.decoder.preprocess.tmin - self.n_lead / self.sfreq

    def settings(self) -> dict[str, Any]:
        """What `steps` says, for a program to read."""
        steps = self.decoder.preprocess
        return {
            "ch_names": self.decoder.ch_names,
            "sfreq": self.sfreq,
            "tmin": self.tmin,
            "n_samples": self.n_samples,
            "average_reference": steps.average_reference,
            "zscore": steps.zscore,
            "align": steps.align if steps.aligned else None,
            "align_online": steps.aligned and steps.align_online,
        }

    def filter(self) -> np.ndarray:
        """All the steps along time as one matrix (n_samples, n_times): what impulses become."""
        steps = self.decoder.preprocess.model_copy(update={"average_reference": False})
        rows = []
        for start in range(0, self.n_samples, IMPULSES):
            impulses = np.eye(min(IMPULSES, self.n_samples - start), self.n_samples, start)
            lead, window = np.hsplit(impulses, [self.n_lead])
            rows.append(filtered_after(lead, window, self.sfreq, self.decoder.shape.n_times, steps))
        return np.concatenate(rows)

    def arrays(self) -> dict[str, np.ndarray]:
        """The filter, the reference and the test vector.

        The inputs are made as `steps` says, and the probabilities by the decoder from `raw`.
        """
        decoder, steps, matrix = self.decoder, self.decoder.preprocess, self.filter()
        raw = self._noise(matrix)
        signals = raw @ matrix
        if steps.average_reference:
            signals -= signals.mean(axis=1, keepdims=True)
        signals = scale(signals, steps)
        arrays = {"filter": matrix, "raw": raw, "inputs": align(signals, steps)}
        arrays["probabilities"] = decoder.predict_proba(raw, self.sfreq, tmin=self.tmin)
        if steps.aligned and decoder.reference:
            online = steps.model_copy(update={"align_online": True})
            arrays |= {
                "reference": decoder.reference.covariance,
                "reference_weight": np.array(float(decoder.reference.weight)),
                "inputs_online": align(signals, online, decoder.reference),
                "probabilities_online": decoder.predict_proba(
                    raw, self.sfreq, tmin=self.tmin, online=True
                ),
            }
        return arrays

    def _noise(self, matrix: np.ndarray) -> np.ndarray:
        """Correlated channels, as large as the training trials. None is a person's EEG."""
        rng, steps = np.random.default_rng(0), self.decoder.preprocess
        n_chans = self.decoder.shape.n_chans
        mixing = np.eye(n_chans) + rng.normal(0, 0.4 / np.sqrt(n_chans), (n_chans, n_chans))
        raw = mixing @ rng.standard_normal((N_TRIALS, n_chans, self.n_samples))
        raw *= rng.uniform(0.8, 1.25, (N_TRIALS, n_chans, 1))
        keeps_scale = not (steps.aligned or steps.zscore)
        amplitude = keeps_scale and self.decoder.provenance.get("amplitude")
        raw *= (amplitude or 5) / amplitude_of(raw @ matrix)
        if steps.aligned:
            raw[-3, 0] *= 10  # an artefact, so that the rule for those is tested too
        return raw

    def steps(self) -> list[str]:
        """How to make the model's input, in order. Names in backticks are those of `arrays`."""
        steps, shape = self.decoder.preprocess, self.decoder.shape
        lines = [
            f"Take the channels {', '.join(shape.ch_names)}, in microvolts at {self.sfreq:g} Hz: "
            f"{self.n_samples} samples, the first at {self.tmin:g} s from the cue. This is X "
            "(channels, samples).",
            f"Replace X by X @ `filter`, in float64. That matrix {', '.join(self._filters())}.",
        ]
        if steps.average_reference:
            lines.append("At each sample, subtract the mean of these channels.")
        if steps.zscore:
            lines.append("Subtract each channel's mean, and divide by its SD (ddof=0).")
        if steps.aligned:
            lines += self._alignment()
        return [
            *lines,
            f"Give float32 of shape (batch, {shape.n_chans}, {shape.n_times}) as `inputs`.",
        ]

    def _filters(self) -> list[str]:
        steps = self.decoder.preprocess
        extends = steps.edges == "extend"
        parts = ["extends both edges by a fitted line and 50 and 60 Hz mains"] * extends
        if notch_fits(steps, self.sfreq):
            parts.append(f"stops {steps.notch:g} ± 1 Hz (Butterworth, order 4, zero phase)")
        parts.append(f"resamples to {steps.sfreq:g} Hz ({'polyphase' if extends else 'by FFT'})")
        if steps.band and any(steps.band):
            low, high = steps.band[0] or 0, steps.band[1] or steps.sfreq / 2
            phase = "causal" if steps.causal else "zero phase"
            parts.append(f"passes {low:g}-{high:g} Hz (Butterworth, order {steps.order}, {phase})")
        return [*parts, f"and leaves the window's {self.decoder.shape.n_times} samples"]

    def _alignment(self) -> list[str]:
        steps, shape = self.decoder.preprocess, self.decoder.shape
        mean, update = "arithmetic mean", "R + (C - R) / n"
        if steps.align == "riemann":
            mean = "affine-invariant Riemannian mean"
            update = "R^(1/2) (R^(-1/2) C R^(-1/2))^(1/n) R^(1/2)"
        artefact = (
            f"A trial is an artefact if an element of its C's diagonal is over {OUTLYING_TRIAL} "
            "times that element's median over these trials (the lower of two middle values)."
        )
        running = (
            f"For each trial, take the session's earlier trials. {artefact} Add the others in "
            "recorded order, and then the trial itself, even if it is an artefact. To add a trial, "
            f"raise n by 1 and then replace R by {update}."
        )
        if steps.align_online:
            which = f"{running} Start with n = 0, so that the first R is the first C."
        else:
            which = (
                "Take all the trials of the session that you predict: 8 or more, of all classes. "
                f"{artefact} R is the {mean} of C over the others, or over all if none is left."
            )
        lines = [
            f"Compute each trial's S = X @ X.T / {shape.n_times}, without subtracting a mean, and "
            f"C = S + (1e-6 * trace(S) / {shape.n_chans} + 1e-12) * I.",
            which,
            "Replace X by R^(-1/2) @ X, also in a trial that was left out of R. The root is the "
            "symmetric one, V @ diag(w^(-1/2)) @ V.T for R's eigenvalues w and eigenvectors V, and "
            "not a Cholesky factor.",
        ]
        if self.decoder.reference:
            lines[1] += (
                " To predict trials as they arrive, start instead with R = `reference` and n = "
                f"`reference_weight`. {'' if steps.align_online else running}"
            ).rstrip()
        return lines
