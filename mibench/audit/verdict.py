"""A run's audit: what its decoders lose without a band or a region, and the verdict."""

from collections import defaultdict
from dataclasses import asdict, dataclass

import numpy as np

from mibench.audit._removal import Part, passes, tested_folds
from mibench.audit.controls import ALPHA, MARGIN, MUSCLE_BAND, Control, Controls, permutation_test
from mibench.data.channels import electrode
from mibench.runs.plan import Run
from mibench.runs.store import AUDIT_FORMAT, StoredRun, by_subject
from mibench.storage import write_json
from mibench.training.environment import fold_environment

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


def score_removals(run: Run) -> list[Removal]:
    bands = [Part("band", name, band) for name, band in BANDS.items() if passes(run, band)]
    losses: dict[str, dict[str, list[float]]] = defaultdict(lambda: defaultdict(list))
    for fold in tested_folds(run):
        donors = np.random.default_rng(fold.number).permutation(len(fold.labels))
        regions = [
            Part("channel", region, ch_names=ch_names)
            for region in REGIONS
            if (ch_names := tuple(name for name in fold.chain.inputs if region_of(name) == region))
        ]
        for part in bands + regions:
            losses[part.name][fold.subject].append(fold.loss(part, donors))
    removals = []
    for kind, names in (("band", BANDS), ("region", REGIONS)):
        for name in names:
            if name in losses:
                by_subject = [np.mean(folds) for folds in losses[name].values()]
                removals.append(Removal(kind, name, float(np.mean(by_subject))))
            else:
                removals.append(Removal(kind, name, not_run="It is not in the model's input."))
    return removals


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
        sentences.append(
            f"Not ruled out, because the data for these controls are missing: {', '.join(skipped)}."
        )
    audit = Audit(" ".join(sentences), bool(flagged), accuracy, controls, removals)
    write_json(run.folder / "audit.json", {"format": AUDIT_FORMAT, **asdict(audit)})
    return audit


def _findings(run: Run, flagged: list[Control]) -> list[str]:
    if not flagged:
        return ["No confound was found: none of the controls that ran can separate the classes."]
    listed = ", ".join(map(_describe, flagged))
    sentences = [f"Confound: the classes can be told apart without motor imagery, by {listed}."]
    bands = {"eyes": BANDS["below 4 Hz"], "muscle": (MUSCLE_BAND[0], float("inf"))}
    for control in flagged:
        if control.name not in bands:
            sentences.append(f"No filter removes an effect of {control.name}: check the design.")
        elif passes(run, bands[control.name]):
            sentences.append(
                f"This run's filter lets the signal of the {control.name} through, so its score "
                "does not show motor imagery; try 'preprocess.band=[8,30]'."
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
    return f"The model ({accuracy:.1%}) loses the most accuracy without: {', '.join(parts)}."
