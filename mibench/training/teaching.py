"""A network's way through its lessons."""

from contextlib import AbstractContextManager, nullcontext
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from mibench.data.align import FEWEST_TO_ALIGN
from mibench.errors import MibenchError
from mibench.models.base import Network
from mibench.models.build import given_weights, model_class_of
from mibench.models.construction import TARGET
from mibench.settings import Method
from mibench.training.augment import Augmenter
from mibench.training.extensions import hook_notes, steps_itself
from mibench.training.fit import fit_network, make_rule
from mibench.training.lessons import Lesson, lessons_of
from mibench.training.shared_stage import shared_stage
from mibench.training.start import load_weights
from mibench.training.task import Task
from mibench.training.workspace import Stage


@dataclass(frozen=True)
class Teaching:
    network: Network
    method: Method
    config: dict[str, Any]  # the network's
    task: Task
    seed: int = 0  # of the batches

    @property
    def has_weights(self) -> bool:
        return given_weights(self.config) is not None

    def check(self) -> list[str]:
        """Refuse settings that this network cannot train with. Returns notes."""
        network, trainer = self.network, self.method.trainer
        make_rule(network, self.method.loss)
        if trainer.gradient_clip_val and steps_itself(network):
            raise MibenchError(
                f"{type(network).__name__} optimises by hand, where trainer.gradient_clip_val "
                "cannot act. Leave it out, and call self.clip_gradients in training_step."
            )
        has_float64 = any(array.dtype == float for array in network.arrays().values())
        if trainer.accelerator == "mps" and has_float64:
            raise MibenchError(
                f"{type(network).__name__} computes in float64, which an Apple GPU (mps) lacks. "
                "Set trainer.accelerator=cpu."
            )
        notes = hook_notes(model_class_of(self.config))
        if self.has_weights:
            notes += load_weights(network, self.config, self.method, self.task)
        return notes

    def run(self, pretrained: bool, place: Stage) -> list[dict[str, Any]]:
        """Train in place. Returns a row an epoch."""
        network, method, task = self.network, self.method, self.task
        if self.has_weights and not pretrained:
            load_weights(network, self.config, method, task, place.member)
        history: list[dict[str, Any]] = []
        for lesson in lessons_of(method, task, pretrained, self.has_weights):
            stage = replace(place, name=lesson.name)
            with self._sharing(lesson, stage):
                rows = fit_network(
                    network,
                    lesson.train,
                    lesson.validation,
                    lesson.settings,
                    method.loss,
                    Augmenter(method.augment, task.shape, task.classes),
                    self.seed + len(history),
                    fresh=not (history or pretrained or self.has_weights),
                    head_only=lesson.head_only,
                    n_classes=task.shape.n_classes,
                    stage=stage,
                )
            history += [{"stage": lesson.name, **row} for row in rows]
        if network.adapts_to_sessions and history:
            self._keep_statistics()
        network.finish()
        return history

    def _sharing(self, lesson: Lesson, stage: Stage) -> AbstractContextManager[None]:
        method, task = self.method, self.task
        if not (lesson.is_shared and task.cache):
            return nullcontext()
        sections = [each.digested() for each in (lesson.settings, method.loss, method.augment)]
        settings = [self.config, sections, lesson.head_only, asdict(task.shape), task.classes]
        arrays = [np.array(self.seed), *self.network.arrays().values()]
        for each in (lesson.train, lesson.validation):
            arrays += [task.cache.content[each.rows], each.labels, each.domains, each.sessions]
        return shared_stage(stage, task.cache, settings, arrays)

    def _keep_statistics(self) -> None:
        """Of the target's training trials, or of everyone's if those are too few."""
        typical = self.task.train.take(self.task.train.domains == TARGET)
        if len(typical) < FEWEST_TO_ALIGN:
            typical = self.task.train
        typical = typical.transformed(self.network.transform)
        self.network.keep_statistics(typical.store, typical.rows)
