"""One member of a decoder: a model, and the stages in which it learns."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mibench.decoder import Member
from mibench.models.base import TARGET, Network
from mibench.models.build import build_model, given_weights, model_settings
from mibench.models.classical import Classical
from mibench.settings import Method, Trainer
from mibench.training.augment import Augmenter
from mibench.training.examples import Examples
from mibench.training.fit import fit_network
from mibench.training.randomness import seeded
from mibench.training.start import load_weights
from mibench.training.task import Task
from mibench.training.workspace import Stage

History = list[dict[str, Any]]


@dataclass(frozen=True)
class _Lesson:
    """What one stage trains, and on which trials."""

    name: str
    train: Examples
    validation: Examples
    settings: Trainer
    head_only: bool


def fit_member(
    method: Method,
    config: dict[str, Any],
    task: Task,
    seed: int,
    start: Member | None,
    place: Stage,
) -> tuple[Member, History]:
    """Train the model of `config` from `start`, else from its `weights`, else from scratch."""
    with seeded(seed):
        model = build_model(config, task.shape)
        # Without `weights`, which a saved decoder does not need again.
        member = Member({"_target_": config["_target_"], **model_settings(config)}, model)
        augmenter = Augmenter(method.augment, task.shape, task.classes)
        if isinstance(model, Network):
            has_weights = given_weights(config) is not None
            if start:
                model.load_arrays(start.model.arrays())
            elif has_weights:
                load_weights(model, config, method, task, place.member)
            history: History = []
            for lesson in _lessons(method, task, bool(start), has_weights):
                rows = fit_network(
                    model,
                    lesson.train,
                    lesson.validation,
                    lesson.settings,
                    method.loss,
                    augmenter,
                    seed + len(history),
                    fresh=not (history or start or has_weights),
                    head_only=lesson.head_only,
                    n_classes=task.shape.n_classes,
                    stage=replace(place, name=lesson.name),
                )
                history += [{"stage": lesson.name, **row} for row in rows]
            model.finish()
            return member, history
        if finished := place.recall():
            model.load_arrays(finished["arrays"])
        else:
            unknown = dict.fromkeys(["epoch", "max_epochs", "val_accuracy", "seconds_per_epoch"])
            place.workspace.report(stage=place.name, **unknown)
            _fit_classical(model, method, task, augmenter, seed)
            place.keep({"arrays": model.arrays()})
        return member, []


def _lessons(method: Method, task: Task, pretrained: bool, has_weights: bool) -> list[_Lesson]:
    trainer, finetune = method.trainer, method.finetune
    if not trainer.max_epochs:
        return []
    gentle = trainer.model_copy(update={"lr": finetune.lr, "batch_size": finetune.batch_size})
    first = gentle if has_weights else trainer
    head_only = has_weights and finetune.layers == "last"
    everyone = task.train, task.validation
    if not finetune.enabled:
        return [_Lesson("train", *everyone, first, head_only)]

    lessons, target = [], everyone
    if not pretrained:
        sources = everyone if finetune.pretrain_on_target else _share_of(task, target=False)
        lessons, target = [_Lesson("pretrain", *sources, first, head_only)], _share_of(task, True)
    head_epochs = 0 if head_only else finetune.head_epochs
    for name, epochs in (("head", head_epochs), ("finetune", finetune.max_epochs)):
        if epochs and len(target[0]):
            settings = gentle.model_copy(update={"max_epochs": epochs, "min_epochs": 0})
            lessons.append(_Lesson(name, *target, settings, head_only or name == "head"))
    return lessons


def _share_of(task: Task, target: bool) -> tuple[Examples, Examples]:
    """The target's or the others' trials. A group without validation trials borrows the other's."""
    train, validation = (
        each.take((each.domains == TARGET) == target) for each in (task.train, task.validation)
    )
    return train, validation if len(validation) else task.validation


def _fit_classical(
    model: Classical, method: Method, task: Task, augmenter: Augmenter, seed: int
) -> None:
    train = task.train
    inputs = train.transformed(model.transform).inputs()
    labels, own = train.labels, train.domains == TARGET
    if augmenter.active:
        # Without epochs to repeat, one augmented copy joins the trials.
        signals, more = augmenter(train.inputs(), labels, np.random.default_rng(seed))
        copy = replace(train, store=signals, rows=np.arange(len(signals)))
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
