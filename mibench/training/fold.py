"""Trains a job's decoder: each candidate, and each of its members. It needs no PyTorch."""

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from mibench._identity.used import Choice
from mibench.decoder import Decoder, Member
from mibench.errors import DivergedError
from mibench.models.build import build_model, is_classical, model_settings
from mibench.models.classical import Classical
from mibench.models.construction import TARGET
from mibench.provenance import provenance
from mibench.settings import Method
from mibench.training._devices import claim_device, fallback_notes
from mibench.training._plan import TrainingPlan, check_validation
from mibench.training.augment import Augmenter
from mibench.training.environment import seeded
from mibench.training.scoring import score_rows
from mibench.training.search import Merit, make_search
from mibench.training.task import Task
from mibench.training.workspace import StageStore, Workspace

COLLAPSED_WEIGHT = 0.01  # of the classifier's loss, where the weights average 1
History = list[dict[str, Any]]


@dataclass(frozen=True)
class Fitted:
    decoder: Decoder
    history: History
    validation_probabilities: np.ndarray  # from members that never trained on those trials
    chosen: dict[str, Any]  # the values of `search` that won
    device: str = "cpu"
    notes: list[str] = field(default_factory=list)  # what a reader of the scores should know


def fit_decoder(
    method: Method,
    task: Task,
    seed: int,
    pretrained: Decoder | None = None,
    workspace: Path | None = None,
) -> Fitted:
    """Train each candidate of `method.search`, and keep the best on the validation trials.

    The state is saved in `workspace` now and then, and a later call continues from it.
    """
    check_validation(method, task)
    plan = TrainingPlan(method, task, seed, pretrained is not None)
    saved, search = Workspace(workspace, method.checkpoint_minutes), make_search(plan.method, seed)
    best, best_number = None, None
    for number in range(plan.n_candidates):
        choice = search.ask()
        if saved.has_lost(number):
            search.tell(saved.merits[number])
            continue
        if plan.n_candidates > 1:
            saved.progress |= {"trial": number + 1, "n_trials": plan.n_candidates}
        try:
            fitted = _fit_candidate(plan, choice, pretrained, StageStore(saved, number))
            merit = _merit(fitted, plan.task)
        except DivergedError:
            if best is None and number == plan.n_candidates - 1:
                raise
            merit = None
        search.tell(merit)
        if merit and (best is None or merit > _merit(best, plan.task)):
            best, best_number = fitted, number
        saved.end_trial(number, merit, best_number)
    assert best is not None
    notes = best.notes + _search_notes(saved.merits) + saved.notes
    return replace(best, notes=list(dict.fromkeys(notes)))


def _merit(fitted: Fitted, task: Task) -> Merit:
    probabilities, labels = fitted.validation_probabilities, task.validation.labels
    if not len(labels):
        return 0.0, 0.0  # there is no search, and so no rival
    right = probabilities[np.arange(len(labels)), labels]
    return float(np.mean(probabilities.argmax(1) == labels)), float(np.log(right + 1e-12).mean())


def _search_notes(merits: list[Merit | None]) -> list[str]:
    if None in merits:
        return ["Some candidates of the search gave NaN and were skipped."]
    if len(merits) > 1 and len(set(merits)) == 1:
        return [
            "All candidates of the search had exactly the same validation score, so the first was "
            "kept."
        ]
    return []


def _fit_candidate(
    plan: TrainingPlan, choice: Choice, pretrained: Decoder | None, place: StageStore
) -> Fitted:
    planned = plan.members(choice)
    method, task = planned[0].method, plan.task
    members: list[Member] = []
    history: History = []
    for number, each in enumerate(planned):
        if len(planned) > 1 or "member" in place.workspace.progress:
            place.workspace.progress |= {"member": number + 1, "n_members": len(planned)}
        start = pretrained.members[number] if pretrained else None
        store = replace(place, member=number)
        member, rows = fit_member(method, each.config, each.task, each.seed, start, store)
        members.append(member)
        history += [{"member": number, **row} for row in rows]
    tmax = method.preprocess.tmax or method.preprocess.tmin + task.shape.n_times / task.shape.sfreq
    steps = method.preprocess.model_copy(update={"tmax": tmax})
    decoder = Decoder(members, task.shape, task.classes, steps, task.sources, provenance())
    decoder = replace(decoder, prediction=method.predict)
    probabilities = np.empty((0, len(task.classes)))
    if len(task.validation):
        unseen = replace(decoder, members=members[: len(members) // method.ensemble.folds])
        held = task.validation
        probabilities = score_rows(unseen, held.store, held.rows, task.cache, held.sessions)
    device = str(claim_device(method.trainer)) if history else "cpu"
    notes = _collapse_notes(method, history)
    if history and device == "cpu" and fallback_notes(method.trainer):
        notes.append(
            "Some folds trained on the CPU, since PyTorch could not use their machine's GPU. Run "
            "`mibench doctor` there to see the cause and the remedy."
        )
    return Fitted(decoder, history, probabilities, choice, device, notes)


def _collapse_notes(method: Method, history: History) -> list[str]:
    least = min((row.get("weight_classification", 1) for row in history), default=1)
    if method.loss.rule != "alphagrad" or least >= COLLAPSED_WEIGHT:
        return []
    return [
        f"AlphaGrad drove the classifier's weight below {COLLAPSED_WEIGHT:g}, where it hardly "
        "learns. Lower loss.alpha, or choose it with 'search={loss.alpha:[1e-4,1e-3,1e-2]}'."
    ]


def fit_member(
    method: Method,
    config: dict[str, Any],
    task: Task,
    seed: int,
    start: Member | None,
    place: StageStore,
) -> tuple[Member, History]:
    """Train the model of `config` from `start`, else from its `weights`, else from scratch."""
    with seeded(seed, with_torch=not is_classical(config)):
        model = build_model(config, task.shape)
        # Without `weights`, which a saved decoder does not need again.
        member = Member({"_target_": config["_target_"], **model_settings(config)}, model)
        task = task.cached_for(model, member.config)
        if not isinstance(model, Classical):
            from mibench.training.fit import NetworkTrainer

            if start:
                model.load_arrays(start.model.arrays())
            return member, NetworkTrainer(model, method, config, task, seed).run(bool(start), place)
        if finished := place.recall():
            model.load_arrays(finished["arrays"])
        else:
            unknown = dict.fromkeys(["epoch", "max_epochs", "val_accuracy", "seconds_per_epoch"])
            place.workspace.report(stage=place.name, **unknown)
            _fit_classical(model, method, task, seed)
            place.keep({"arrays": model.arrays()})
        return member, []


def _fit_classical(model: Classical, method: Method, task: Task, seed: int) -> None:
    train, augmenter = task.train, Augmenter(method.augment, task.shape, task.classes)
    inputs = train.transformed(model.transform).inputs()
    labels, own = train.labels, train.domains == TARGET
    if augmenter.active:
        # Without epochs to repeat, one augmented copy joins the trials.
        signals, more = augmenter(train.inputs(), labels, np.random.default_rng(seed))
        copy = replace(train, store=signals, rows=np.arange(len(signals)), cached=None)
        inputs = np.concatenate([inputs, copy.transformed(model.transform).inputs()])
        labels, own = np.r_[labels, more], np.r_[own, own]
    if method.finetune.enabled and own.any():
        # In place of a second stage, the target's trials weigh as much as all the others.
        repeats = np.where(own, max(round((~own).sum() / own.sum()), 1), 1)
        inputs, labels = inputs.repeat(repeats, axis=0), labels.repeat(repeats)
    # Without validation trials the classifier has nothing to choose, and any trials will do.
    held_out = task.validation if len(task.validation) else train.take(slice(1))
    validation = held_out.transformed(model.transform).inputs(), held_out.labels
    model.fit((inputs, labels), validation, method.loss.class_weights)
