"""Cutting a recording into trials, and refusing those that would mislead."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from mibench.data._chain import Chain, before_steps
from mibench.data.channels import canonical, listed_channels, pick_channels
from mibench.data.identity import find_landmarks
from mibench.data.preprocess import (
    N_TRIALS,
    filtered,
    filtered_after,
    lead_lengths,
    leads_in,
    notch_fits,
    ringing_notes,
    scale,
    spread_over,
)
from mibench.data.source import Recording
from mibench.errors import MibenchError
from mibench.settings import Preprocess

CHUNK = 32  # trials at a time


@dataclass(frozen=True)
class Cut:
    """A recording's usable trials, preprocessed but not aligned."""

    signals: np.ndarray  # (n_kept, n_chans, n_times)
    kept: np.ndarray  # their positions among the recording's trials
    notes: list[str]
    peak_to_peak: np.ndarray = field(default_factory=lambda: np.empty(0))  # microvolts, filtered


@dataclass(frozen=True)
class Windows:
    """Where each trial's raw samples lie. None is copied until it is asked for."""

    recording: Recording
    picks: list[int]
    starts: np.ndarray
    n_samples: int
    tmin: float
    tmax: float

    @classmethod
    def of(cls, recording: Recording, ch_names: list[str], steps: Preprocess) -> "Windows":
        picks = pick_channels(ch_names, recording.ch_names, recording.name)
        tmin, tmax, sfreq = steps.tmin, _window_end(recording, steps), recording.sfreq
        n_samples, length = round((tmax - tmin) * sfreq), recording.signals.shape[-1]
        if recording.onsets is not None:
            return cls(
                recording, picks, recording.onsets + round(tmin * sfreq), n_samples, tmin, tmax
            )
        start = round((tmin - recording.tmin) * sfreq)
        if not 0 <= start <= length - n_samples:
            raise MibenchError(
                f"{recording.name}: the window {tmin:g} to {tmax:g} s lies outside its epochs, "
                f"which span {recording.tmin:g} to {recording.tmin + length / sfreq:g} s. Set "
                "preprocess.tmin and preprocess.tmax within that."
            )
        return cls(recording, picks, np.full(len(recording.labels), start), n_samples, tmin, tmax)

    def __len__(self) -> int:
        return len(self.starts)

    @property
    def ends(self) -> np.ndarray:
        return self.starts + self.n_samples

    def inside(self, index: int) -> bool:
        return 0 <= self.starts[index] <= self.recording.signals.shape[-1] - self.n_samples

    def read(self, index: int, lead: int = 0) -> np.ndarray:
        """A trial's samples (n_chans, lead + n_samples)."""
        signals, start = self.recording.signals, self.starts[index]
        if self.recording.onsets is None:
            signals = signals[index]
        return signals[self.picks, start - lead : start + self.n_samples]

    def landmarks(self, kept: np.ndarray) -> np.ndarray:
        """Rows (digest, position in `kept`), whatever the order of the channels."""
        order = np.argsort([canonical(self.recording.ch_names[pick]) for pick in self.picks])
        found = [np.empty((0, 2), dtype=np.uint64)]
        for start in range(0, len(kept), CHUNK):
            raw = np.array([self.read(index)[order] for index in kept[start : start + CHUNK]])
            offset = np.array([0, start], dtype=np.uint64)
            found.append(find_landmarks(raw, self.recording.sfreq) + offset)
        return np.concatenate(found)

    def marked(self) -> np.ndarray:
        """The trials that their file rejects, or whose window meets a span annotated as bad."""
        marked = np.broadcast_to(self.recording.rejected, len(self)).copy()
        first = self.starts / self.recording.sfreq
        last = first + self.n_samples / self.recording.sfreq
        for begin, end in self.recording.bad_spans:
            marked |= (begin < last) & ((end > first) | (begin >= first))
        return marked


def wanted_channels(recording: Recording, steps: Preprocess) -> list[str]:
    """The channels that `steps` asks for."""
    wanted = listed_channels(steps.channels)
    if not wanted:
        wanted = [name for name in recording.ch_names if name not in recording.eog]
    excluded = pick_channels(steps.exclude, recording.ch_names, recording.name)
    picks = pick_channels(wanted, recording.ch_names, recording.name)
    kept = [name for name, pick in zip(wanted, picks, strict=True) if pick not in excluded]
    if not kept:
        raise MibenchError(
            f"preprocess.exclude leaves no channel of {recording.name}. Exclude fewer channels."
        )
    return kept


def chain_for(recording: Recording, ch_names: list[str], steps: Preprocess) -> Chain | None:
    """`steps.steps` for these channels of `recording`, if there are any."""
    if not steps.steps:
        return None
    n_times = round((_window_end(recording, steps) - steps.tmin) * steps.sfreq)
    return Chain.of(steps, ch_names, recording.eog, n_times)


def cut_trials(
    recording: Recording,
    ch_names: list[str],
    steps: Preprocess,
    *,
    apart: bool = True,
    among_others: bool = False,
    then: Callable[[np.ndarray], np.ndarray] | None = None,
) -> Cut:
    """Cut the window of `steps` around each cue, on `ch_names` in that order, and preprocess it.

    With `apart`, no trial's filter reads another trial's samples. If there are `steps.steps`, it
    stops before the first of them, and leaves the rest to `then`. A recording `among_others` may
    lose all its trials to `steps.bad_trials`.
    """
    own = before_steps(steps)
    notes = check_filters(recording.name, recording.sfreq, steps)
    windows = Windows.of(recording, ch_names, steps)
    kept = _usable(windows, ch_names, steps, notes, among_others)
    n_times, sfreq = round((windows.tmax - steps.tmin) * steps.sfreq), recording.sfreq
    leads = lead_lengths(recording, windows.starts, windows.n_samples, apart)

    def after_lead(index: int) -> np.ndarray:
        lead, window = np.hsplit(windows.read(index, leads[index]), [leads[index]])
        return filtered_after(lead, window, sfreq, n_times, own)

    signals = np.empty((len(kept), len(ch_names), n_times), dtype=np.float32)
    peak_to_peak = np.empty(len(kept))
    for start in range(0, len(kept), CHUNK):
        rows = slice(start, start + CHUNK)
        if leads_in(steps):
            chunk = np.array([after_lead(index) for index in kept[rows]])
        else:
            raw = np.array([windows.read(index) for index in kept[rows]])
            chunk = filtered(raw, sfreq, n_times, own)
        peak_to_peak[rows] = np.ptp(chunk, axis=-1).max(axis=-1)
        signals[rows] = scale(chunk, own)
    if steps.edges == "wrap" and len(tried := kept[spread_over(len(kept), N_TRIALS)]):
        n_lead = leads[tried].max() if leads_in(steps) else 0
        raw = np.array([windows.read(i, n_lead) for i in tried if leads[i] >= n_lead])
        notes += ringing_notes(raw, n_lead, sfreq, n_times, steps)
    return Cut(then(signals) if then and len(kept) else signals, kept, notes, peak_to_peak)


def sliding(recording: Recording, steps: Preprocess, step: float | None) -> Recording:
    """A continuous `recording` with a window every `step` seconds, or back to back, as trials."""
    n_samples = round((_window_end(recording, steps) - steps.tmin) * recording.sfreq)
    last = recording.signals.shape[-1] - n_samples
    if last < 0:
        raise MibenchError(
            f"{recording.name} is shorter than the decoder's window of "
            f"{n_samples / recording.sfreq:g} s. Check dataset.sfreq, or give a longer recording."
        )
    stride = max(step * recording.sfreq, 1) if step else n_samples
    starts = np.round(np.arange(last / stride + 1) * stride).astype(int)
    onsets = starts[starts <= last] - round(steps.tmin * recording.sfreq)
    return replace(
        recording, onsets=onsets, labels=[""] * len(onsets), is_test=False, rejected=False
    )


def _usable(
    windows: Windows, ch_names: list[str], steps: Preprocess, notes: list[str], among_others: bool
) -> np.ndarray:
    """The positions of the trials to keep. Adds to `notes` why the others are dropped."""
    name = windows.recording.name
    faults: dict[tuple[str, str], list[int]] = {}
    for index in range(len(windows)):
        if fault := _fault(windows, index, ch_names):
            faults.setdefault(fault, []).append(index)
    for (cause, remedy), indices in faults.items():
        listed = ", ".join(str(index + 1) for index in indices[:5])
        if len(indices) > 5:
            listed += ", ..."
        message = f"{name}: {len(indices)} of {len(windows)} trials ({listed}) {cause}."
        # A channel that is bad in every trial calls for its remedy, and a short fragment does not.
        may_drop = among_others and (steps.bad_trials == "drop" or not windows.inside(indices[0]))
        if len(indices) == len(windows) and not may_drop:
            raise MibenchError(f"{message} {remedy}.")
        if steps.bad_trials == "error":
            if windows.inside(indices[0]) and len(indices) <= len(windows) / 5:
                raise MibenchError(  # a few bad samples are no reason to lose a channel
                    f"{message} Set preprocess.bad_trials=drop to drop them. Otherwise, "
                    f"{remedy[0].lower()}{remedy[1:]}."
                )
            raise MibenchError(f"{message} {remedy}, or set preprocess.bad_trials=drop.")
        is_none_left = sum(map(len, faults.values())) == len(windows)
        notes.append(f"{message} They are dropped." + (f" {remedy}." if is_none_left else ""))

    kept = np.setdiff1d(np.arange(len(windows)), [i for found in faults.values() for i in found])
    if len(leaking := _leaking(windows.recording, kept, windows.n_samples)):
        kept = np.setdiff1d(kept, leaking)
        notes.append(
            f"{name}: training trials whose window overlaps that of a test trial are dropped "
            f"({len(leaking)})."
        )
    return kept


def _leaking(recording: Recording, kept: np.ndarray, n_samples: int) -> np.ndarray:
    """Those of the `kept` training trials that share samples with a test trial."""
    if recording.onsets is None:
        return kept[:0]
    is_test = np.broadcast_to(recording.is_test, len(recording.labels))[kept]
    onsets = recording.onsets[kept]
    is_near = (np.abs(onsets[:, None] - onsets[is_test]) < n_samples).any(axis=1)
    return kept[is_near & ~is_test]


def _window_end(recording: Recording, steps: Preprocess) -> float:
    tmax = steps.tmax
    if tmax is None and recording.onsets is not None:
        tmax = recording.tmax
    elif tmax is None:
        # MNE's epochs include their end point; 4 s and one sample is meant as 4 s.
        length = recording.signals.shape[-1]
        ends = [recording.tmin + count / recording.sfreq for count in (length, length - 1)]
        tmax = next((end for end in ends if abs(end * 10 - round(end * 10)) < 1e-6), ends[0])
    if (tmax - steps.tmin) * min(steps.sfreq, recording.sfreq) < 2:
        raise MibenchError(
            f"{recording.name}: trials end at {tmax:g} s, which leaves nothing after "
            f"preprocess.tmin={steps.tmin:g}. Lower it, or set preprocess.tmax."
        )
    return tmax


def _fault(windows: Windows, index: int, ch_names: list[str]) -> tuple[str, str] | None:
    """What is wrong with a trial, and the remedy."""
    if not windows.inside(index):
        span = f"{windows.tmin:g} to {windows.tmax:g} s"
        return (
            f"have a window ({span}) that reaches outside the recording",
            "Shorten it with preprocess.tmin and preprocess.tmax",
        )
    return signal_fault(windows.read(index), ch_names)


def signal_fault(window: np.ndarray, ch_names: Sequence[str]) -> tuple[str, str] | None:
    """What is wrong with raw samples (n_chans, n_samples), and the remedy."""
    for problem, found in (
        ("contain NaN or infinity on", ~np.isfinite(window).all(axis=1)),
        ("are flat on", (window == window[:, :1]).all(axis=1)),
    ):
        if found.all():
            return f"{problem} every channel", "Check the file, or leave it out"
        if found.any():
            names = [name for name, bad in zip(ch_names, found, strict=True) if bad]
            listed = ",".join(name if name.isalnum() else f'"{name}"' for name in names)
            return f"{problem} {', '.join(names)}", f"Set 'preprocess.exclude=[{listed}]'"
    return None


def check_filters(name: str, sfreq: float, steps: Preprocess) -> list[str]:
    """Refuse a band that data at `sfreq` Hz cannot hold. Returns notes."""
    low, high = steps.band or (None, None)
    nyquist = sfreq / 2
    if low and low >= nyquist:
        raise MibenchError(
            f"preprocess.band starts at {low:g} Hz, but the Nyquist frequency of {name} "
            f"is {nyquist:g} Hz. Lower the band."
        )
    notes = []
    if high and high > nyquist:
        notes.append(f"preprocess.band reaches {high:g} Hz, but the data end at {nyquist:g} Hz.")
    if steps.notch and not notch_fits(steps, sfreq):
        notes.append(f"There is no notch at {steps.notch:g} Hz: the data end at {nyquist:g} Hz.")
    return notes
