"""Which raw samples a trial is, whatever its label, filters or file.

A trial's name is its recording's content and its cue's sample; an epoch is a recording of its own.
Its landmarks are digests of short stretches that the signal itself picks, so two trials that share
a quarter of a second share a landmark, wherever each was cut.
"""

import hashlib
import math

import numpy as np

from mibench.data.source import Recording

LANDMARK_SECONDS = 0.1  # every stretch of this length holds a landmark
N_STEPS = 24  # in a landmark, over its channels
RESOLUTION = 4096  # of a step, per standard deviation: fine, yet above float32's rounding
_N_KEPT = 4  # landmarks of each trial that a decoder stores

# The spot check of `find_lookalikes`.
N_PROBES = 16
PROBE_SECONDS = 0.4
CLOSER = 10  # a copy differs from its probe this many times less than the typical trial does


def fingerprint(signals: np.ndarray) -> str:
    hashed = hashlib.sha256()
    for row in signals:  # so that a long recording is never copied whole
        hashed.update(np.ascontiguousarray(row, dtype=np.float32).data)
    return hashed.hexdigest()[:16]


def trial_names(recording: Recording) -> list[str]:
    """Each trial as "<recording>:<sample>"."""
    if recording.onsets is None:
        return [f"{fingerprint(epoch)}:0" for epoch in recording.signals]
    content = fingerprint(recording.signals[..., ::16])
    return [f"{content}:{onset}" for onset in recording.onsets]


def recordings_of(names: np.ndarray) -> set[str]:
    return {name.partition(":")[0] for name in names.tolist()}


def landmark_fingerprints(digests: np.ndarray) -> set[str]:
    return {f"{each:x}" for each in digests.tolist()}


def spread_landmarks(landmarks: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The digest in the middle of each quarter of the trials `rows`, and the rows that have none.

    `landmarks` are in the order of `find_landmarks`: by trial, and then by time. Another cut of
    the same signal finds the same ones, except at its edges.
    """
    owners, wanted = np.ascontiguousarray(landmarks[:, 1]), rows.astype(np.uint64)
    first = np.searchsorted(owners, wanted)
    counts = np.searchsorted(owners, wanted, side="right") - first
    picks = first[:, None] + counts[:, None] * np.arange(1, 2 * _N_KEPT, 2) // (2 * _N_KEPT)
    return landmarks[picks[counts > 0].ravel(), 0], rows[counts == 0]


def recording_digests(names: np.ndarray) -> np.ndarray:
    """The recordings of the trials `names`, as uint64."""
    return np.array([int(each, 16) for each in recordings_of(names)], dtype=np.uint64)


def has_learned(
    signs: set[str], fingerprints: np.ndarray | None, landmarks: np.ndarray, names: np.ndarray
) -> bool:
    """Whether a decoder's fingerprints show one of these trials.

    `signs` are the fingerprints that it stores as text, and `fingerprints` those in a sorted array.
    `landmarks` are all the trials' digests, of which the decoder stores a few.
    """
    if fingerprints is not None and len(fingerprints):
        digests = np.concatenate([landmarks, recording_digests(names)])
        if (fingerprints.take(fingerprints.searchsorted(digests), mode="clip") == digests).any():
            return True
    return not signs.isdisjoint(recordings_of(names) | landmark_fingerprints(landmarks))


def cue_times(recording: Recording) -> np.ndarray:
    """Seconds into the recording (n_trials,); NaN where unknown.

    Epochs made from arrays carry made-up positions. So positions that make epochs overlap count
    only if the signals bear that out.
    """
    if recording.onsets is not None:
        return recording.onsets / recording.sfreq
    unknown = np.full(len(recording.labels), np.nan)
    if recording.positions is None:
        return unknown
    order = np.argsort(recording.positions)
    lags = np.round(np.diff(recording.positions[order]) * recording.sfreq).astype(int)
    n_samples = recording.signals.shape[-1]
    agreements = []
    for index in np.flatnonzero(lags < n_samples - 8)[:20]:
        earlier, later = recording.signals[order[index : index + 2]]
        lag = lags[index]
        agreements.append(_correlation(earlier[:, lag:], later[:, : n_samples - lag]))
    if agreements and not np.median(agreements) > 0.8:
        return unknown
    return recording.positions


def _correlation(first: np.ndarray, second: np.ndarray) -> float:
    first, second = (np.nan_to_num(x - x.mean(axis=1, keepdims=True)) for x in (first, second))
    return np.sum(first * second) / (np.linalg.norm(first) * np.linalg.norm(second) + 1e-30)


def find_landmarks(windows: np.ndarray, sfreq: float) -> np.ndarray:
    """Rows (digest, trial) of uint64 for raw `windows` (n_trials, n_chans, n_samples).

    A landmark holds the steps between samples of up to three channels, each standardised, so a
    baseline or scale given to each trial does not hide it. It lies where the first channel's
    step is the largest of some stretch, as in winnowing (Schleimer, Wilkerson and Aiken 2003).
    """
    from scipy.ndimage import grey_closing

    n_chans, stride = windows.shape[1], max(round(sfreq / 100), 1)
    signals = windows[:, sorted({0, n_chans // 2, n_chans - 1})].astype(np.float64)
    steps = signals[..., stride:] - signals[..., :-stride]
    length = N_STEPS // signals.shape[1]
    offsets = stride * (np.arange(length) - length // 2)
    if steps.shape[-1] <= np.ptp(offsets):
        return np.empty((0, 2), dtype=np.uint64)
    size, stretch = np.abs(steps[:, 0]), max(round(LANDMARK_SECONDS * sfreq), 2)
    trial, sample = np.nonzero(size == grey_closing(size, (1, stretch)))
    inside = (sample + offsets[0] >= 0) & (sample + offsets[-1] < size.shape[1])
    trial, sample = trial[inside], sample[inside]

    shapes = steps[trial[:, None], :, sample[:, None] + offsets]  # (n_found, length, n_chans)
    shapes -= shapes.mean(axis=1, keepdims=True)
    shapes /= shapes.std(axis=1, keepdims=True) + 1e-30
    codes = np.floor(RESOLUTION * shapes + 1 / np.pi).astype(np.int64)
    telling = _telling(codes)
    weights = np.random.RandomState(0).randint(0, 2**64, N_STEPS, dtype=np.uint64)
    digests = codes.reshape(-1, N_STEPS).view(np.uint64) @ weights
    return np.column_stack([digests, trial.astype(np.uint64)])[telling]


def _telling(codes: np.ndarray) -> np.ndarray:
    """Flat stretches, jumps, ramps and decays look alike in trials that share nothing."""
    n_values = 1 + (np.diff(np.sort(codes, axis=1), axis=1) > 0).sum(axis=1)
    bends = np.diff(codes, axis=1)
    turns = (bends > 0).any(axis=1) & (bends < 0).any(axis=1)
    lively = (n_values > codes.shape[1] // 2) & (np.median(np.abs(bends), axis=1) > RESOLUTION / 16)
    return np.all(lively, axis=1) & np.any(turns, axis=1)


def sharing_landmarks(landmarks: np.ndarray, n_trials: int) -> np.ndarray:
    """The pairs (n_pairs, 2) of trials that have a landmark in common."""
    _, which, counts = np.unique(landmarks[:, 0], return_inverse=True, return_counts=True)
    repeated = counts[which] > 1
    if not repeated.any():
        return np.empty((0, 2), dtype=int)
    from scipy import sparse

    entries = landmarks[repeated, 1].astype(int), which[repeated]
    holds = sparse.csr_array((np.ones(repeated.sum()), entries), (n_trials, len(counts)))
    shared = sparse.triu(holds @ holds.T, k=1, format="coo")
    return np.column_stack([shared.row, shared.col])


def find_lookalikes(signals: np.ndarray, sfreq: float) -> list[tuple[int, int]]:
    """For a few of the trials (n_trials, n_chans, n_times), another that holds its middle.

    Overlapping crops that were each filtered or resampled after they were cut share no exact
    samples, and so no landmark. This sees that a study has such crops, and not which they all are.
    """
    from scipy import fft

    length, n_times = round(PROBE_SECONDS * sfreq), signals.shape[-1]
    if len(signals) < N_PROBES or not 16 <= length <= n_times // 2:
        return []
    stride = math.ceil(signals.shape[1] / 4)
    trials = np.diff(signals[:, ::stride])  # up to four channels, less drift
    spectra, n_starts = fft.rfft(trials, n_times), trials.shape[-1] - length + 1
    energy = np.pad(np.square(trials, dtype=float).sum(axis=1).cumsum(axis=1), [(0, 0), (1, 0)])
    norms = np.sqrt(energy[:, length:] - energy[:, :-length] + 1e-12)
    start, pairs = n_starts // 2, []
    for row in np.linspace(0, len(trials) - 1, N_PROBES).astype(int).tolist():
        probe = fft.rfft(trials[row, :, start : start + length], n_times)
        products = fft.irfft((spectra * probe.conj()).sum(axis=1), n_times)[:, :n_starts]
        correlation = products / (norms * norms[row, start])
        correlation[:, start - 1 : start + 2] = 0  # the trial itself, and any evoked response
        misfit = 1 - correlation.max(axis=1)
        misfit[row] = 1
        copies = np.flatnonzero(CLOSER * misfit < np.median(misfit))
        pairs += [(row, other) for other in copies.tolist()]
    return pairs
