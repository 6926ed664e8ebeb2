"""The plan of a job's training: its candidates, their members, and each network's stages.

Training carries the plan out, and the estimate of a command's time reads it.
"""

from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np

from mibench._identity.model_spec import specs_of
from mibench._identity.used import Choice, candidates, needs_validation, with_choice
from mibench.errors import MibenchError
from mibench.models.build import given_weights
from mibench.models.construction import TARGET
from mibench.settings import Method, Trainer
from mibench.training.search import has_range, unused_keys
from mibench.training.task import Examples, Task


@dataclass(frozen=True)
class Stage:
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


@dataclass(frozen=True)
class MemberPlan:
    """One model of a candidate's ensemble."""

    method: Method  # with the candidate's choice made
    config: dict[str, Any]  # the model's
    task: Task
    seed: int
    pretrained: bool

    @property
    def stages(self) -> list[Stage]:
        """Of a network. A classical model is fitted once, to all of `task.train`."""
        has_weights = given_weights(self.config) is not None
        return stages_of(self.method, self.task, self.pretrained, has_weights)


class TrainingPlan:
    """What one job trains."""

    def __init__(self, method: Method, task: Task, seed: int, pretrained: bool) -> None:
        if not withholds_validation(method):
            task = task.without_validation()
        if method.search:  # a pre-training leaves the keys of the fine-tuning to the folds
            unused = unused_keys(method)
            used = {key: values for key, values in method.search.items() if key not in unused}
            method = method.model_copy(update={"search": used})
        self.method, self.task, self.seed, self.pretrained = method, task, seed, pretrained
        self.n_candidates = method.search_trials if has_range(method) else len(candidates(method))

    def members(self, choice: Choice) -> list[MemberPlan]:
        """Of the candidate `choice`. Those that validate on `task.validation` come first."""
        method = with_choice(self.method, choice)
        configs = [method.model] * method.ensemble.seeds + method.ensemble.also
        tasks, members = _rotations(self.task, method.ensemble.folds, self.seed), []
        for number, (task, config) in enumerate(product(tasks, configs)):
            seed = int(np.random.SeedSequence([self.seed, number]).generate_state(1)[0])
            members.append(MemberPlan(method, config, task, seed, self.pretrained))
        return members


def pretraining_method(method: Method) -> Method:
    """`method` without the fine-tuning, which is left to the folds."""
    untuned = method.finetune.model_copy(update={"enabled": False})
    return method.model_copy(update={"finetune": untuned})


def stages_of(method: Method, task: Task, pretrained: bool, has_weights: bool) -> list[Stage]:
    trainer, finetune = method.trainer, method.finetune
    if not trainer.max_epochs:
        return []
    gentle = trainer.model_copy(update={"lr": finetune.lr, "batch_size": finetune.batch_size})
    first = gentle if has_weights else trainer
    head_only = has_weights and finetune.layers == "last"
    everyone = task.train, task.validation
    if not finetune.enabled:
        return [Stage("train", *everyone, first, head_only)]

    stages, target = [], everyone
    if not pretrained:
        sources = everyone if finetune.pretrain_on_target else _share_of(task, target=False)
        stages, target = [Stage("pretrain", *sources, first, head_only)], _share_of(task, True)
    head_epochs = 0 if head_only else finetune.head_epochs
    for name, epochs in (("head", head_epochs), ("finetune", finetune.max_epochs)):
        if epochs and len(target[0]):
            settings = gentle.model_copy(update={"max_epochs": epochs, "min_epochs": 0})
            stages.append(Stage(name, *target, settings, head_only or name == "head"))
    return stages


def _share_of(task: Task, target: bool) -> tuple[Examples, Examples]:
    """The target's or the others' trials. A group without validation trials borrows the other's."""
    train, validation = (
        each.take((each.domains == TARGET) == target) for each in (task.train, task.validation)
    )
    return train, validation if len(validation) else task.validation


def check_validation(method: Method, task: Task) -> None:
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
