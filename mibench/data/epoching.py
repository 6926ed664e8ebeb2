"""Cutting a recording into trials, and refusing those that would mislead."""

from dataclasses import dataclass

import numpy as np

from mibench.data.channels import NAMED_SETS, pick_channels
from mibench.data.preprocess import preprocess
from mibench.data.source import Recording
from mibench.errors import MibenchError
from mibench.settings import Preprocess


@dataclass(frozen=True)
class Cut:
    """A recording's usable trials, preprocessed but not aligned."""

    signals: np.ndarray  # (n_kept, n_chans, n_times)
    kept: np.ndarray  # their positions among the recording's trials
    notes: list[str]


def wanted_channels(recording: Recording, steps: Preprocess) -> list[str]:
    """The channels that `steps` asks for."""
    if isinstance(steps.channels, str):
        wanted = NAMED_SETS.get(steps.channels, [steps.channels])
    else:
        wanted = steps.channels or [ch for ch in recording.ch_names if ch not in recording.eog]
    excluded = pick_channels(steps.exclude, recording.ch_names, recording.name)
    picks = pick_channels(wanted, recording.ch_names, recording.name)
    kept = [name for name, pick in zip(wanted, picks, strict=True) if pick not in excluded]
    if not kept:
        raise MibenchError(f"preprocess.exclude leaves no channel of {recording.name}. Shorten it.")
    return kept


def cut_trials(recording: Recording, ch_names: list[str], steps: Preprocess) -> Cut:
    """Cut the window of `steps` around each cue, on `ch_names` in that order, and preprocess it."""
    picks = pick_channels(ch_names, recording.ch_names, recording.name)
    notes = _check_band(recording, steps)
    tmax = _window_end(recording, steps)
    n_samples = round((tmax - steps.tmin) * recording.sfreq)
    n_times = round((tmax - steps.tmin) * steps.sfreq)
    windows = _windows(recording, picks, steps.tmin, tmax, n_samples)

    faults: dict[str, list[int]] = {}
    for index, window in enumerate(windows):
        if fault := _fault(window, ch_names, steps.tmin, tmax):
            faults.setdefault(fault, []).append(index)
    for fault, indices in faults.items():
        cause, _, remedy = fault.partition("|")
        listed = ", ".join(str(index + 1) for index in indices[:5]) + ", ..." * (len(indices) > 5)
        message = f"{recording.name}: {len(indices)} of {len(windows)} trials ({listed}) {cause}."
        if len(indices) == len(windows):
            raise MibenchError(f"{message} {remedy}.")
        if steps.bad_trials == "error":
            raise MibenchError(f"{message} {remedy}, or set preprocess.bad_trials=drop.")
        notes.append(f"{message} They are dropped.")

    kept = np.setdiff1d(np.arange(len(windows)), [i for found in faults.values() for i in found])
    if len(leaking := _leaking(recording, kept, n_samples)):
        kept = np.setdiff1d(kept, leaking)
        notes.append(
            f"{recording.name}: training trials whose window overlaps that of a test trial are "
            f"dropped ({len(leaking)})."
        )
    signals = np.empty((len(kept), len(picks), n_times), dtype=np.float32)
    for start in range(0, len(kept), 32):
        chunk = np.array([windows[index] for index in kept[start : start + 32]])
        signals[start : start + 32] = preprocess(chunk, recording.sfreq, n_times, steps)
    return Cut(signals, kept, notes)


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


def _windows(
    recording: Recording, picks: list[int], tmin: float, tmax: float, n_samples: int
) -> list[np.ndarray | None]:
    """Each trial's raw samples, or None where the recording does not hold them all."""
    signals, length = recording.signals, recording.signals.shape[-1]
    if recording.onsets is not None:
        signals = signals[picks]
        starts = recording.onsets + round(tmin * recording.sfreq)
        return [
            signals[:, start : start + n_samples] if 0 <= start <= length - n_samples else None
            for start in starts
        ]
    start = round((tmin - recording.tmin) * recording.sfreq)
    if not 0 <= start <= length - n_samples:
        raise MibenchError(
            f"{recording.name}: the window {tmin:g} to {tmax:g} s lies outside its epochs, which "
            f"span {recording.tmin:g} to {recording.tmin + length / recording.sfreq:g} s. Set "
            "preprocess.tmin and preprocess.tmax within that."
        )
    return list(signals[:, picks, start : start + n_samples])


def _fault(window: np.ndarray | None, ch_names: list[str], tmin: float, tmax: float) -> str | None:
    """What is wrong with a trial, as "cause|remedy"."""
    if window is None:
        return (
            f"have a window ({tmin:g} to {tmax:g} s) that reaches outside the recording|"
            "Shorten it with preprocess.tmin and preprocess.tmax"
        )
    for problem, found in (
        ("hold NaN or infinity on", ~np.isfinite(window).all(axis=1)),
        ("are flat on", (window == window[:, :1]).all(axis=1)),
    ):
        if found.any():
            names = [name for name, bad in zip(ch_names, found, strict=True) if bad]
            listed = ",".join(name if name.isalnum() else f'"{name}"' for name in names)
            return f"{problem} {', '.join(names)}|Set 'preprocess.exclude=[{listed}]'"
    return None


def _check_band(recording: Recording, steps: Preprocess) -> list[str]:
    low, high = steps.band or (None, None)
    nyquist = recording.sfreq / 2
    if low and low >= nyquist:
        raise MibenchError(
            f"preprocess.band starts at {low:g} Hz, but the Nyquist frequency of {recording.name} "
            f"is {nyquist:g} Hz. Lower the band."
        )
    if high and high > nyquist:
        return [f"preprocess.band reaches {high:g} Hz, but the data end at {nyquist:g} Hz."]
    return []
