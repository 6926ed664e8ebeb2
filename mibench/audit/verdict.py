"""A run's audit: what its decoders lose without a band or a region, and the verdict.

A removed part is swapped with that of another test trial. That removes what it says of the class
and, unlike zeros, leaves a signal of the kind that the decoder knows.
"""

from collections import defaultdict
from dataclasses import asdict, dataclass

import numpy as np

from mibench.audit.controls import ALPHA, MARGIN, MUSCLE_BAND, Control, Controls, permutation_test
from mibench.data._edges import mains_at, subtracted
from mibench.data.channels import electrode
from mibench.data.subject import finished
from mibench.data.trials import Trials, session_numbers
from mibench.decoder import Decoder, likeliest
from mibench.runs.plan import Run
from mibench.runs.store import AUDIT_FORMAT, StoredRun, by_subject, fold_folder
from mibench.storage import write_json
from mibench.training.environment import fold_environment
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
    bands, present = [name for name, band in BANDS.items() if passes(run, band)], set()
    losses: dict[str, dict[str, list[float]]] = defaultdict(lambda: defaultdict(list))
    sessions = session_numbers(trials)
    for subject, fold in run.requested:
        decoder = Decoder.load(fold_folder(run.folder, subject, fold))
        rows = run.study.splits[subject, fold].test
        trials = finished(run.study.trials, decoder.chain, [subject], rows)
        # Fitted steps can leave each fold other channels. Swapping none of them costs nothing.
        present |= {*bands, *map(region_of, trials.ch_names)}
        signals, labels = trials.signals[rows], trials.labels[rows]
        donors = signals[np.random.default_rng(fold).permutation(len(rows))]
        whole = np.mean(_predict(decoder, signals, sessions[rows]) == labels)
        for name in [*bands, *REGIONS]:
            if name in REGIONS and name not in map(region_of, trials.ch_names):
                losses[name][subject].append(0.0)
                continue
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


@dataclass(frozen=True)
class Audit:
    verdict: str
    flagged: bool
    accuracy: float
    controls: list[Control]
    removals: list[Removal]


def audit_run(run: Run) -> Audit:
    """Audit the requested folds, which must be finished, and write the run's `audit.json`."""
    with fold_environment(run.config.trainer.threads):
        controls, removals = Controls(run).score_all(), score_removals(run)
    stored = StoredRun(run.folder)
    accuracy = float(by_subject(stored.scores_of(run.requested))["accuracy"].mean())
    flagged = [control for control in controls if control.flagged]
    sentences = _findings(run, flagged)
    if _beats_chance(stored, run):
        sentences.append(_reliance(accuracy, removals))
    else:
        sentences.append(f"The model itself ({accuracy:.1%}) is not clearly above chance.")
    if skipped := [control.name for control in controls if control.not_run]:
        sentences.append(f"Not ruled out, for want of data: {', '.join(skipped)}.")
    audit = Audit(" ".join(sentences), bool(flagged), accuracy, controls, removals)
    write_json(run.folder / "audit.json", {"format": AUDIT_FORMAT, **asdict(audit)})
    return audit


def _findings(run: Run, flagged: list[Control]) -> list[str]:
    if not flagged:
        return ["No confound was found: none of the controls that ran tells the classes apart."]
    listed = ", ".join(map(_describe, flagged))
    sentences = [f"Confound: the classes can be told apart without motor imagery, by {listed}."]
    bands = {"eyes": BANDS["below 4 Hz"], "muscle": (MUSCLE_BAND[0], float("inf"))}
    for control in flagged:
        if control.name not in bands:
            sentences.append(f"No filter removes an effect of {control.name}: check the design.")
        elif passes(run, bands[control.name]):
            sentences.append(
                f"This run's filter lets the signal of the {control.name} through, so its score "
                "does not show motor imagery; try preprocess.band=[8,30]."
            )
        else:
            sentences.append(
                f"This run filters out the band in which the {control.name} were found, but a "
                "broad-band model could use it."
            )
    return sentences


def _describe(control: Control) -> str:
    """Such as "eyes (71.0%; subject 4: 98.0%)"."""
    found = [f"subject {name}: {accuracy:.1%}" for name, accuracy in control.subjects.items()]
    if len(found) > 4:
        found = [f"subjects {', '.join(control.subjects)}"]
    if control.group_flagged:
        found.insert(0, f"{control.accuracy:.1%}")
    return f"{control.name} ({'; '.join(found)})"


def _beats_chance(stored: StoredRun, run: Run) -> bool:
    classes, table = stored.info["classes"], stored.predictions
    keys = zip(table["subject"], table["fold"], strict=True)
    requested = set(run.requested)
    table = table[[key in requested for key in keys]]
    votes = table.groupby(["subject", "trial", "label"])[[f"p_{name}" for name in classes]].mean()
    trials = votes.index.to_frame()
    accuracy, chance, p = permutation_test(
        trials["label"].map(classes.index).to_numpy(),
        votes.to_numpy().argmax(axis=1),
        trials["subject"].to_numpy(),
    )
    return p < ALPHA and accuracy >= chance + MARGIN


def _reliance(accuracy: float, removals: list[Removal]) -> str:
    worst = [
        max(scored, key=lambda removal: removal.loss or 0)
        for kind in ("band", "region")
        if (scored := [each for each in removals if each.kind == kind and each.loss is not None])
    ]
    parts = [f"{each.name} ({100 * (each.loss or 0):.1f} points)" for each in worst]
    return f"The model ({accuracy:.1%}) loses most without: {', '.join(parts)}."
