"""A fold's decoder: its members, their stages, and settings chosen on validation data."""

from dataclasses import dataclass, replace
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import torch

from mibench.data.trials import Trials, sorted_by_class
from mibench.decoder import Decoder, Member
from mibench.errors import MibenchError
from mibench.models.base import TARGET, Network
from mibench.models.build import Shape, build_model
from mibench.models.classical import Classical
from mibench.provenance import provenance
from mibench.settings import Method
from mibench.splits import Split
from mibench.training.augment import Augmenter
from mibench.training.examples import Examples
from mibench.training.fit import fit_network, make_rule, pick_device

History = list[dict[str, Any]]


@dataclass(frozen=True)
class Task:
    """All that training may see."""

    train: Examples
    validation: Examples
    shape: Shape
    classes: list[str]
    sources: list[str]

    @classmethod
    def from_split(cls, trials: Trials, split: Split) -> "Task":
        subjects = list(dict.fromkeys(trials.subject[split.train].tolist()))
        sources = [subject for subject in subjects if subject != split.subject]
        numbers = {subject: number for number, subject in enumerate(sources)}

        def examples(rows: np.ndarray) -> Examples:
            domains = [numbers.get(subject, TARGET) for subject in trials.subject[rows].tolist()]
            return Examples(trials.signals, rows, trials.labels[rows], np.array(domains))

        n_sources = len(sources) if split.subject in subjects else 0
        n_chans, n_times = trials.signals.shape[1:]
        shape = Shape(
            n_chans, n_times, len(trials.classes), trials.sfreq, trials.ch_names, n_sources
        )
        return cls(
            examples(split.train), examples(split.validation), shape, trials.classes, sources
        )


@dataclass(frozen=True)
class Fitted:
    decoder: Decoder
    history: History
    validation_probabilities: np.ndarray  # from members that never trained on those trials
    chosen: dict[str, Any]  # the values of `search` that won
    device: str = "cpu"


def candidates(method: Method) -> list[dict[str, Any]]:
    search = method.search or {}
    return [dict(zip(search, values, strict=True)) for values in product(*search.values())]


def check_method(method: Method, task: Task, pretrained: bool) -> list[str]:
    """Refuse, before any training, a method that cannot run on `task`. Returns notes."""
    notes = Augmenter(method.augment, task.shape, task.classes).notes
    pick_device(method.trainer)
    for config in [method.model | choice for choice in candidates(method)] + method.ensemble.also:
        model = build_model(config, task.shape)
        model.transform(task.train.take(slice(1)).inputs())
        if isinstance(model, Network):
            make_rule(model, method.loss)
        elif method.loss.rule != "fixed" or pretrained:
            raise MibenchError(
                "A classical model has no losses to weight and cannot be pre-trained. Use "
                "loss=fixed and a protocol other than transfer."
            )
    if pretrained and method.search:
        raise MibenchError("protocol=transfer pre-trains one network. Leave out search.")
    if method.finetune.enabled and not (pretrained or task.shape.n_sources):
        raise MibenchError("finetune.enabled needs protocol=multi_source or protocol=transfer.")
    if not method.trainer.shuffle and sorted_by_class(task.train.labels):
        notes.append("The trials are stored sorted by class, so the batches are shuffled.")
    return notes


def fit_decoder(
    method: Method,
    task: Task,
    seed: int,
    pretrained: Decoder | None = None,
    workspace: Path | None = None,
) -> Fitted:
    """Train each candidate of `method.search`, and keep the best on the validation trials."""

    def merit(fitted: Fitted) -> tuple[float, float]:
        probabilities, labels = fitted.validation_probabilities, task.validation.labels
        right = probabilities[np.arange(len(labels)), labels]
        return np.mean(probabilities.argmax(1) == labels), np.log(right + 1e-12).mean()

    fits = (_fit_ensemble(method, choice, task, seed, pretrained) for choice in candidates(method))
    return max(fits, key=merit)


def _fit_ensemble(
    method: Method, choice: dict[str, Any], task: Task, seed: int, pretrained: Decoder | None
) -> Fitted:
    configs = [method.model | choice] * method.ensemble.seeds + method.ensemble.also
    members: list[Member] = []
    history: History = []
    for rotation, config in product(_rotations(task, method.ensemble.folds, seed), configs):
        number = len(members)
        start = pretrained.members[number] if pretrained else None
        member_seed = int(np.random.SeedSequence([seed, number]).generate_state(1)[0])
        model, rows = _fit_model(method, config, rotation, member_seed, start)
        members.append(Member(config, model))
        history += [{"member": number, **row} for row in rows]
    tmax = method.preprocess.tmax or method.preprocess.tmin + task.shape.n_times / task.shape.sfreq
    steps = method.preprocess.model_copy(update={"tmax": tmax})
    decoder = Decoder(members, task.shape, task.classes, steps, task.sources, provenance())
    unseen = replace(decoder, members=members[: len(configs)])
    return Fitted(decoder, history, unseen.score_trials(task.validation.inputs()), choice)


def _rotations(task: Task, count: int, seed: int) -> list[Task]:
    """`task`, then tasks that train on its validation trials and validate on as many others."""
    tasks = [task]
    has_target = (task.train.domains == TARGET).any()
    pool = np.flatnonzero((task.train.domains == TARGET) == has_target)
    pool = np.random.default_rng(seed).permutation(pool)
    size = min(len(task.validation), len(pool) // 2)
    for turn in range(count - 1):
        withheld = np.sort(np.roll(pool, -turn * size)[:size])
        kept = task.train.take(np.setdiff1d(np.arange(len(task.train)), withheld))
        tasks.append(
            replace(task, train=kept.join(task.validation), validation=task.train.take(withheld))
        )
    return tasks


def _fit_model(
    method: Method, config: dict[str, Any], task: Task, seed: int, start: Member | None
) -> tuple[Network | Classical, History]:
    torch.manual_seed(seed)
    model = build_model(config, task.shape)
    augmenter = Augmenter(method.augment, task.shape, task.classes)
    if isinstance(model, Classical):
        _fit_classical(model, method, task, augmenter, seed)
        return model, []

    history: History = []

    def stage(name: str, train: Examples, head_only: bool = False, **changes: Any) -> None:
        settings = method.trainer.model_copy(update=changes)
        fresh = not (history or start)
        rows = fit_network(
            model, train, task.validation, settings, method.loss, augmenter, seed + len(history),
            fresh=fresh, head_only=head_only,
        )  # fmt: skip
        history.extend({"stage": name, **row} for row in rows)

    finetune, own = method.finetune, task.train.domains == TARGET
    if start:
        model.load_arrays(start.model.arrays())
    elif finetune.enabled:
        stage("pretrain", task.train if finetune.pretrain_on_target else task.train.take(~own))
    if finetune.enabled:
        train = task.train if start else task.train.take(own)
        changes = {"lr": finetune.lr, "batch_size": finetune.batch_size, "min_epochs": 0}
        for name, epochs in (("head", finetune.head_epochs), ("finetune", finetune.max_epochs)):
            if epochs:
                stage(name, train, name == "head", max_epochs=epochs, **changes)
    else:
        stage("train", task.train)
    model.finish()
    return model, history


def _fit_classical(
    model: Classical, method: Method, task: Task, augmenter: Augmenter, seed: int
) -> None:
    train = task.train
    inputs, labels, own = (
        train.transformed(model.transform).store,
        train.labels,
        train.domains == TARGET,
    )
    if augmenter.active:
        # Without epochs to repeat, one augmented copy joins the trials.
        signals, more = augmenter(train.inputs(), labels, np.random.default_rng(seed))
        copy = replace(train, store=signals, rows=np.arange(len(signals)))
        inputs = np.concatenate([inputs, copy.transformed(model.transform).store])
        labels, own = np.r_[labels, more], np.r_[own, own]
    if method.finetune.enabled:
        # In place of a second stage, the target's trials weigh as much as all the others.
        repeats = np.where(own, max(round((~own).sum() / own.sum()), 1), 1)
        inputs, labels = inputs.repeat(repeats, axis=0), labels.repeat(repeats)
    validation = task.validation.transformed(model.transform).store, task.validation.labels
    model.fit((inputs, labels), validation, method.loss.class_weights)
