"""A run's audit: the controls and removals, and what they come to in plain words."""

from dataclasses import asdict, dataclass

from mibench.audit.controls import ALPHA, MARGIN, MUSCLE_BAND, Control, Controls, permutation_test
from mibench.audit.removal import BANDS, Removal, passes, score_removals
from mibench.runs.plan import Run
from mibench.runs.store import AUDIT_FORMAT, StoredRun, by_subject
from mibench.storage import write_json
from mibench.training.environment import fold_environment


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
