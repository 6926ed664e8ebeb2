"""The training that some runs still lack, counted in fits and epochs. Nothing is timed here."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from mibench._identity.choices import variants
from mibench.models.build import given_weights, is_classical, model_settings
from mibench.runs.job import Job
from mibench.runs.plan import Run
from mibench.settings import Method, Range
from mibench.storage import digest
from mibench.training.examples import Examples
from mibench.training.fold import withholds_validation
from mibench.training.lessons import Lesson, lessons_of
from mibench.training.pretraining import pretraining_task
from mibench.training.task import Task
from mibench.training.timing import LARGEST_FIT, epoch_of


@dataclass(frozen=True)
class Fit:
    """A classical model's fit, or one stage of a network's."""

    method: Method  # with a search's choice made
    config: dict[str, Any]  # the model's
    count: float  # in each job, on average
    n_trials: int  # in an epoch, or in the fit
    lesson: Lesson | None = None  # of a network
    sample: Examples | None = None  # and a batch of it

    @property
    def epochs(self) -> np.ndarray:
        """The fewest and the most that it can take."""
        if not self.lesson:
            return np.ones(2)
        settings = self.lesson.settings
        fewest = settings.max_epochs
        if settings.patience and settings.monitor != "last" and len(self.lesson.validation):
            fewest = min(fewest, max(settings.min_epochs, settings.patience + 1))
        return np.array([fewest, settings.max_epochs])

    def timing_key(self, task: Task) -> str:
        """Equal for fits whose steps take equally long."""
        method, shape = self.method, asdict(task.shape)
        same = [self.config["_target_"], model_settings(self.config), shape, method.trainer.threads]
        if not (self.lesson and self.sample):
            return digest([same, min(len(task.train), LARGEST_FIT + 1)])
        losses = [method.loss.rule, [weight > 0 for weight in method.loss.weights.values()]]
        sizes = [self.lesson.settings.batch_size, len(self.sample), self.lesson.head_only]
        return digest([same, losses, sizes, method.augment.changed(), method.trainer.optimizer])


@dataclass(frozen=True)
class Work:
    """A run's pending jobs of one kind, for which the one of the most usual size stands."""

    run: Run
    jobs: list[Job]
    task: Task
    n_test: int
    fits: list[Fit] = field(default_factory=list)

    @property
    def models(self) -> list[dict[str, Any]]:
        """The configs of the members of a job's decoder."""
        return _members(self.run.config) * self.run.config.ensemble.folds


def workload(runs: list[Run]) -> list[Work]:
    works, trained = [], defaultdict[str, set[str]](set)
    for run in runs:
        for kind in dict.fromkeys(job.kind for job in run.pending):
            work = _usual(run, [job for job in run.pending if job.kind == kind])
            work.fits.extend(_fits(work, trained))
            works.append(work)
    return works


def _usual(run: Run, jobs: list[Job]) -> Work:
    study = run.study
    if jobs[0].kind == "pretrain":
        task = pretraining_task(study.pretraining, study.trials.classes, study.protocol.seed)
        return Work(run, jobs, task, 0)
    splits = [study.split_of(job.kind, job.subject, job.fold) for job in jobs]
    sizes = np.array([len(split.train) for split in splits])
    split = splits[np.abs(sizes - sizes.mean()).argmin()]
    if not withholds_validation(run.config):
        split = split.without_validation()
    return Work(run, jobs, Task.from_split(study.trials, split), len(split.test))


def _members(method: Method) -> list[dict[str, Any]]:
    return [method.model] * method.ensemble.seeds + method.ensemble.also


def _choices(work: Work) -> tuple[list[Method], float]:
    """The methods that a job tries, and how often each. A range's two ends stand for its draws."""
    config = work.run.config
    if work.jobs[0].kind == "pretrain":
        untuned = config.finetune.model_copy(update={"enabled": False})
        return [config.model_copy(update={"finetune": untuned})], 1
    methods = variants(config)
    draws = any(isinstance(values, Range) for values in (config.search or {}).values())
    return methods, config.search_trials / len(methods) if draws else 1


def _fits(work: Work, trained: dict[str, set[str]]) -> Iterator[Fit]:
    """`trained` collects, for each stage that runs share, the subjects for whom it is counted."""
    task, (methods, n_tries) = work.task, _choices(work)
    pretrained = bool(work.run.study.pretraining) and work.jobs[0].kind != "pretrain"
    for method in methods:
        for number, config in enumerate(_members(method)):
            count = n_tries * method.ensemble.folds
            if is_classical(config):
                yield Fit(method, config, count, len(task.train))
                continue
            for lesson in lessons_of(method, task, pretrained, given_weights(config) is not None):
                if not len(lesson.train):  # the run itself refuses such a method
                    continue
                share = 1.0
                if lesson.is_shared:
                    counted = trained[_stage_key(work, method, config, number)]
                    new = {job.subject for job in work.jobs} - counted
                    counted |= new
                    share = len(new) / len(work.jobs)
                n_trials, sample = epoch_of(lesson)
                yield Fit(method, config, count * share, n_trials, lesson, sample)


def _stage_key(work: Work, method: Method, config: dict[str, Any], number: int) -> str:
    run = work.run
    protocol = {name: each for name, each in run.config.protocol.items() if name != "n_trials"}
    sections = [each.changed() for each in (method.trainer, method.loss, method.augment)]
    data = [run.study.trials.identity, protocol, work.jobs[0].kind]
    return digest([data, config, sections, method.seed, number])
