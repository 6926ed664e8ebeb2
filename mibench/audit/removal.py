"""What the trained decoders lose without one band or one scalp region.

The part is swapped with that of another test trial. That removes what it says of the class and,
unlike zeros, leaves a signal of the kind that the decoder knows.
"""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from mibench.data._edges import mains_at, subtracted
from mibench.data.channels import electrode
from mibench.data.sessions import session_numbers
from mibench.data.trials import Trials
from mibench.decoder import Decoder, likeliest
from mibench.runs.plan import Run
from mibench.runs.store import fold_folder
from mibench.training.scoring import score_rows

BANDS = {
    "below 4 Hz": (0, 4),
    "4-8 Hz": (4, 8),
    "8-13 Hz": (8, 13),
    "13-30 Hz": (13, 30),
    "above 30 Hz": (30, np.inf),
}
REGIONS = ("frontal", "sensorimotor", "temporal", "parietal", "occipital")
# The first that an electrode's row holds decides: FC is sensorimotor, and PO occipital.
_REGION_OF_LETTER = {
    "T": "temporal",
    "C": "sensorimotor",
    "O": "occipital",
    "I": "occipital",
    "F": "frontal",
    "P": "parietal",
}


@dataclass(frozen=True)
class Removal:
    kind: str  # "band" or "region"
    name: str
    loss: float | None = None  # of accuracy, as a mean over subjects
    not_run: str | None = None


def region_of(ch_name: str) -> str | None:
    row = (electrode(ch_name) or ("",))[0]
    for letter, region in _REGION_OF_LETTER.items():
        if letter in row:
            return region
    return None


def passes(run: Run, band: tuple[float, float]) -> bool:
    """Whether the run's filter and rate let part of `band` through."""
    low, high = run.config.preprocess.band or (None, None)
    return max(band[0], low or 0) < min(band[1], high or run.config.preprocess.sfreq / 2)


def score_removals(run: Run) -> list[Removal]:
    trials = run.study.trials
    regions = [region_of(name) for name in trials.ch_names]
    present = [name for name, band in BANDS.items() if passes(run, band)]
    present += [name for name in REGIONS if name in regions]
    losses: dict[str, dict[str, list[float]]] = defaultdict(lambda: defaultdict(list))
    sessions = session_numbers(trials)
    for subject, fold in run.requested:
        decoder = Decoder.load(fold_folder(run.folder, subject, fold))
        rows = run.study.splits[subject, fold].test
        signals, labels = trials.signals[rows], trials.labels[rows]
        donors = signals[np.random.default_rng(fold).permutation(len(rows))]
        whole = np.mean(_predict(decoder, signals, sessions[rows]) == labels)
        for name in present:
            predicted = _predict(decoder, _swap(signals, donors, name, trials), sessions[rows])
            losses[name][subject].append(whole - np.mean(predicted == labels))
    removals = []
    for kind, names in (("band", BANDS), ("region", REGIONS)):
        for name in names:
            if name in present:
                by_subject = [np.mean(folds) for folds in losses[name].values()]
                removals.append(Removal(kind, name, float(np.mean(by_subject))))
            else:
                removals.append(Removal(kind, name, not_run="It is not in the model's input."))
    return removals


def _predict(decoder: Decoder, signals: np.ndarray, sessions: np.ndarray) -> np.ndarray:
    return likeliest(score_rows(decoder, signals, np.arange(len(signals)), None, sessions))


def _swap(signals: np.ndarray, donors: np.ndarray, name: str, trials: Trials) -> np.ndarray:
    if name in REGIONS:
        inside = np.array([region_of(channel) == name for channel in trials.ch_names])
        return np.where(inside[:, None], donors, signals)
    low, high = BANDS[name]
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
