"""One member of a decoder: a classical model that is fitted, or a network that is taught."""

from dataclasses import replace
from typing import Any

import numpy as np

from mibench.decoder import Member
from mibench.models.build import build_model, is_classical, model_settings
from mibench.models.classical import Classical
from mibench.models.construction import TARGET
from mibench.settings import Method
from mibench.training.augment import Augmenter
from mibench.training.randomness import seeded
from mibench.training.task import Task
from mibench.training.workspace import Stage

History = list[dict[str, Any]]


def fit_member(
    method: Method,
    config: dict[str, Any],
    task: Task,
    seed: int,
    start: Member | None,
    place: Stage,
) -> tuple[Member, History]:
    """Train the model of `config` from `start`, else from its `weights`, else from scratch."""
    with seeded(seed, with_torch=not is_classical(config)):
        model = build_model(config, task.shape)
        # Without `weights`, which a saved decoder does not need again.
        member = Member({"_target_": config["_target_"], **model_settings(config)}, model)
        task = task.cached_for(model, member.config)
        if not isinstance(model, Classical):
            from mibench.training.teaching import Teaching  # a classical run is spared PyTorch

            if start:
                model.load_arrays(start.model.arrays())
            return member, Teaching(model, method, config, task, seed).run(bool(start), place)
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
