"""The stages in which a network learns, and the trials of each."""

from dataclasses import dataclass

from mibench.models.construction import TARGET
from mibench.settings import Method, Trainer
from mibench.training.examples import Examples
from mibench.training.task import Task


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
