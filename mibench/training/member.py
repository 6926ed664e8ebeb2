"""One member of a decoder: a model, and the stages in which it learns."""

from contextlib import AbstractContextManager, nullcontext
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from mibench.data.align import FEWEST_TO_ALIGN
from mibench.decoder import Member
from mibench.models.base import TARGET, Network
from mibench.models.build import build_model, given_weights, model_settings
from mibench.models.classical import Classical
from mibench.settings import Method, Trainer
from mibench.training.augment import Augmenter
from mibench.training.examples import Examples
from mibench.training.fit import fit_network
from mibench.training.randomness import seeded
from mibench.training.shared_stage import shared_stage
from mibench.training.start import load_weights
from mibench.training.task import Task
from mibench.training.workspace import Stage

History = list[dict[str, Any]]


@dataclass(frozen=True)
class Lesson:
    """What one stage trains, and on which trials."""

    name: str
    train: Examples
    validation: Examples
    settings: Trainer
    head_only: bool

    @property
    def is_shared(self) -> bool:
        """A first stage that sees nothing of the target is the same at each size of calibration."""
        sees_target = any((each.domains == TARGET).any() for each in (self.train, self.validation))
        is_watched = self.settings.callbacks or self.settings.logger
        return self.name == "pretrain" and not (sees_target or is_watched)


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
        task = task.cached_for(model, member.config)
        if isinstance(model, Network):
            if start:
                model.load_arrays(start.model.arrays())
            return member, _fit_network(model, method, config, task, seed, bool(start), place)
        if finished := place.recall():
            model.load_arrays(finished["arrays"])
        else:
            unknown = dict.fromkeys(["epoch", "max_epochs", "val_accuracy", "seconds_per_epoch"])
            place.workspace.report(stage=place.name, **unknown)
            _fit_classical(model, method, task, seed)
            place.keep({"arrays": model.arrays()})
        return member, []


def _fit_network(
    network: Network,
    method: Method,
    config: dict[str, Any],
    task: Task,
    seed: int,
    pretrained: bool,
    place: Stage,
) -> History:
    has_weights = given_weights(config) is not None
    if has_weights and not pretrained:
        load_weights(network, config, method, task, place.member)
    history: History = []
    for lesson in lessons_of(method, task, pretrained, has_weights):
        stage = replace(place, name=lesson.name)
        with _sharing(lesson, stage, network, method, config, task, seed):
            rows = fit_network(
                network,
                lesson.train,
                lesson.validation,
                lesson.settings,
                method.loss,
                Augmenter(method.augment, task.shape, task.classes),
                seed + len(history),
                fresh=not (history or pretrained or has_weights),
                head_only=lesson.head_only,
                n_classes=task.shape.n_classes,
                stage=stage,
            )
        history += [{"stage": lesson.name, **row} for row in rows]
    if network.adapts_to_sessions and history:
        own = task.train.take(task.train.domains == TARGET)
        typical = (own if len(own) >= FEWEST_TO_ALIGN else task.train).transformed(
            network.transform
        )
        network.keep_statistics(typical.store, typical.rows)
    network.finish()
    return history


def _sharing(
    lesson: Lesson,
    stage: Stage,
    network: Network,
    method: Method,
    config: dict[str, Any],
    task: Task,
    seed: int,
) -> AbstractContextManager[None]:
    if not (lesson.is_shared and task.cache):
        return nullcontext()
    sections = [each.changed() for each in (lesson.settings, method.loss, method.augment)]
    settings = [config, sections, lesson.head_only, asdict(task.shape), task.classes]
    arrays = [np.array(seed), *network.arrays().values()]
    for each in (lesson.train, lesson.validation):
        arrays += [task.cache.content[each.rows], each.labels, each.domains, each.sessions]
    return shared_stage(stage, task.cache, settings, arrays)


def lessons_of(method: Method, task: Task, pretrained: bool, has_weights: bool) -> list[Lesson]:
    trainer, finetune = method.trainer, method.finetune
    if not trainer.max_epochs:
        return []
    gentle = trainer.model_copy(update={"lr": finetune.lr, "batch_size": finetune.batch_size})
    first = gentle if has_weights else trainer
    head_only = has_weights and finetune.layers == "last"
    everyone = task.train, task.validation
    if not finetune.enabled:
        return [Lesson("train", *everyone, first, head_only)]

    lessons, target = [], everyone
    if not pretrained:
        sources = everyone if finetune.pretrain_on_target else _share_of(task, target=False)
        lessons, target = [Lesson("pretrain", *sources, first, head_only)], _share_of(task, True)
    head_epochs = 0 if head_only else finetune.head_epochs
    for name, epochs in (("head", head_epochs), ("finetune", finetune.max_epochs)):
        if epochs and len(target[0]):
            settings = gentle.model_copy(update={"max_epochs": epochs, "min_epochs": 0})
            lessons.append(Lesson(name, *target, settings, head_only or name == "head"))
    return lessons


def _share_of(task: Task, target: bool) -> tuple[Examples, Examples]:
    """The target's or the others' trials. A group without validation trials borrows the other's."""
    train, validation = (
        each.take((each.domains == TARGET) == target) for each in (task.train, task.validation)
    )
    return train, validation if len(validation) else task.validation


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
