"""A fold's decoder: its members, and the settings that its validation trials choose."""

from dataclasses import dataclass, field, replace
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from mibench._identity.choices import candidates, with_choice
from mibench._identity.model_spec import specs_of
from mibench._identity.unused import needs_validation
from mibench.data.trials import sorted_by_class
from mibench.decoder import Decoder, Member
from mibench.errors import DivergedError, MibenchError
from mibench.models.build import build_model
from mibench.models.classical import Classical
from mibench.models.construction import TARGET
from mibench.provenance import provenance
from mibench.settings import Method
from mibench.training.augment import Augmenter
from mibench.training.checks import check_model
from mibench.training.member import History, fit_member
from mibench.training.scoring import score_rows
from mibench.training.search import Merit, idle_keys, make_search
from mibench.training.task import Task
from mibench.training.transforms import check_transform
from mibench.training.workspace import Stage, Workspace

__all__ = ["Fitted", "History", "Task", "candidates", "check_method", "check_model", "fit_decoder"]

COLLAPSED_WEIGHT = 0.01  # of the classifier's loss, where the weights average 1
_AFTER_PRETRAINING = [
    f"finetune.{each}" for each in ("lr", "batch_size", "head_epochs", "max_epochs")
]


@dataclass(frozen=True)
class Fitted:
    decoder: Decoder
    history: History
    validation_probabilities: np.ndarray  # from members that never trained on those trials
    chosen: dict[str, Any]  # the values of `search` that won
    device: str = "cpu"
    notes: list[str] = field(default_factory=list)  # what a reader of the scores should know


def check_method(method: Method, task: Task, pretrained: bool) -> list[str]:
    """Refuse, before any training, a method that cannot run on `task`. Returns notes."""
    check_model(method)
    _check_validation(method, task)
    if pretrained and (early := [k for k in method.search or {} if k not in _AFTER_PRETRAINING]):
        raise MibenchError(
            f"protocol=transfer pre-trains one network for all folds, so search cannot choose "
            f"{early[0]}. Sweep over it with -m, or search {', '.join(_AFTER_PRETRAINING)}."
        )
    notes = []
    for choice in candidates(method):
        variant = with_choice(method, choice)
        notes += Augmenter(variant.augment, task.shape, task.classes).notes
        for config in (variant.model, *variant.ensemble.also):
            notes += _check_member(variant, config, task, pretrained)
        if variant.finetune.enabled and not (pretrained or task.shape.n_sources):
            raise MibenchError(
                "finetune.enabled needs a first stage on other subjects. Use "
                "protocol=multi_source, transfer, or calibration with protocol.others=true."
            )
        if not variant.trainer.shuffle and sorted_by_class(task.train.labels):
            notes.append("The trials are stored sorted by class, so the batches are shuffled.")
    return list(dict.fromkeys(notes))


def _check_member(
    method: Method, config: dict[str, Any], task: Task, pretrained: bool
) -> list[str]:
    model = build_model(config, task.shape)
    notes = check_transform(model, task.train.take(slice(1)).inputs())
    if not isinstance(model, Classical):
        from mibench.training.teaching import Teaching

        return notes + Teaching(model, method, config, task).check()
    if pretrained:
        raise MibenchError(
            "A classical model cannot be pre-trained. Use a protocol other than transfer."
        )
    return notes


def _check_validation(method: Method, task: Task) -> None:
    if len(task.validation) or not withholds_validation(method):
        return
    remedy = "Add trials, or raise protocol.validation_size"
    if not needs_validation(method, specs_of(method)):
        remedy = "Set validation=if_needed, since this method does not use them"
    raise MibenchError(
        f"The method withholds validation trials, but a fold has too few trials for that, with "
        f"{len(task.train)} to train on and 0 to validate on. {remedy}."
    )


def withholds_validation(method: Method) -> bool:
    return method.validation == "always" or needs_validation(method, specs_of(method))


def fit_decoder(
    method: Method,
    task: Task,
    seed: int,
    pretrained: Decoder | None = None,
    workspace: Path | None = None,
) -> Fitted:
    """Train each trial of `method.search`, and keep the best on the validation trials.

    The state is saved in `workspace` now and then, and a later call continues from it.
    """
    _check_validation(method, task)
    if not withholds_validation(method):
        task = task.without_validation()
    if method.search:  # a pre-training leaves the keys of the fine-tuning to the folds
        idle = idle_keys(method)
        acting = {key: values for key, values in method.search.items() if key not in idle}
        method = method.model_copy(update={"search": acting})
    saved, search = Workspace(workspace, method.checkpoint_minutes), make_search(method, seed)
    best, best_trial = None, None
    for trial in range(search.n_trials):
        choice = search.ask()
        if saved.has_lost(trial):
            search.tell(saved.merits[trial])
            continue
        if search.n_trials > 1:
            saved.progress |= {"trial": trial + 1, "n_trials": search.n_trials}
        try:
            fitted = _fit_ensemble(method, choice, task, seed, pretrained, Stage(saved, trial))
            merit = _merit(fitted, task)
        except DivergedError:
            if best is None and trial == search.n_trials - 1:
                raise
            merit = None
        search.tell(merit)
        if merit and (best is None or merit > _merit(best, task)):
            best, best_trial = fitted, trial
        saved.end_trial(trial, merit, best_trial)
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
        return ["Some trials of the search turned NaN, and were passed over."]
    if len(merits) > 1 and len(set(merits)) == 1:
        return ["All trials of the search validated exactly alike, so it kept the first."]
    return []


def _fit_ensemble(
    method: Method,
    choice: dict[str, Any],
    task: Task,
    seed: int,
    pretrained: Decoder | None,
    place: Stage,
) -> Fitted:
    method = with_choice(method, choice)
    configs = [method.model] * method.ensemble.seeds + method.ensemble.also
    plan = list(product(_rotations(task, method.ensemble.folds, seed), configs))
    members: list[Member] = []
    history: History = []
    for number, (rotation, config) in enumerate(plan):
        if len(plan) > 1 or "member" in place.workspace.progress:
            place.workspace.progress |= {"member": number + 1, "n_members": len(plan)}
        start = pretrained.members[number] if pretrained else None
        member_seed = int(np.random.SeedSequence([seed, number]).generate_state(1)[0])
        member, rows = fit_member(
            method, config, rotation, member_seed, start, replace(place, member=number)
        )
        members.append(member)
        history += [{"member": number, **row} for row in rows]
    tmax = method.preprocess.tmax or method.preprocess.tmin + task.shape.n_times / task.shape.sfreq
    steps = method.preprocess.model_copy(update={"tmax": tmax})
    decoder = Decoder(members, task.shape, task.classes, steps, task.sources, provenance())
    probabilities = np.empty((0, len(task.classes)))
    if len(task.validation):
        unseen = replace(decoder, members=members[: len(configs)])
        held = task.validation
        probabilities = score_rows(unseen, held.store, held.rows, task.cache, held.sessions)
    device = "cpu"
    if history:
        from mibench.training.devices import claim_device

        device = str(claim_device(method.trainer))
    return Fitted(decoder, history, probabilities, choice, device, _collapse_notes(method, history))


def _collapse_notes(method: Method, history: History) -> list[str]:
    if method.loss.rule != "alphagrad":
        return []
    if all(row["weight_classification"] >= COLLAPSED_WEIGHT for row in history):
        return []
    return [
        f"AlphaGrad drove the classifier's weight below {COLLAPSED_WEIGHT:g}, where it hardly "
        "learns. Lower loss.alpha, or choose it with 'search={loss.alpha:[1e-4,1e-3,1e-2]}'."
    ]


def _rotations(task: Task, count: int, seed: int) -> list[Task]:
    """`task`, then tasks that train on its validation trials and validate on as many others."""
    own = task.train.domains == TARGET
    # Without own trials to train on, validation subjects count as targets, and stand for others.
    n_own = int((task.validation.domains == TARGET).sum()) if own.any() else 0
    pools = []  # the others' trials and the target's rotate apart
    for group, size in ((~own, len(task.validation) - n_own), (own, n_own)):
        pool = np.random.default_rng(seed).permutation(np.flatnonzero(group))
        pools.append((pool, min(size, len(pool) // 2)))
    tasks = [task]
    for turn in range(count - 1):
        withheld = np.sort(np.concatenate([np.roll(pool, -turn * n)[:n] for pool, n in pools]))
        kept = task.train.take(np.setdiff1d(np.arange(len(task.train)), withheld))
        tasks.append(
            replace(task, train=kept.join(task.validation), validation=task.train.take(withheld))
        )
    return tasks
