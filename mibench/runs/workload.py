"""The training that some runs still lack, and what its steps take on this machine's CPU."""

import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from mibench._identity.used import candidates
from mibench.models.build import Shape, build_model, is_classical, model_settings
from mibench.models.classical import Classical
from mibench.runs.job import Job
from mibench.runs.plan import Run
from mibench.settings import Method
from mibench.storage import digest
from mibench.training._plan import (
    Stage,
    TrainingPlan,
    pretraining_method,
    withholds_validation,
)
from mibench.training.augment import Augmenter
from mibench.training.task import Examples, Task, pretraining_task

LARGEST_BATCH = 160  # a larger one is timed at this size, to spare memory
LARGEST_FIT = 450  # trials; a classical model's time on more is extrapolated
LEAST_SECONDS = 0.15  # quicker work is repeated for so long
LIGHTNING_SECONDS = 5e-4  # a step


@dataclass(frozen=True)
class Fit:
    """A classical model's fit, or one stage of a network's."""

    method: Method  # with a search's choice made
    config: dict[str, Any]  # the model's
    count: float  # in each job, on average
    n_trials: int  # in an epoch, or in the fit
    lesson: Stage | None = None  # a network's stage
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
    def plan(self) -> TrainingPlan:
        if self.jobs[0].kind == "pretrain":
            return TrainingPlan(pretraining_method(self.run.config), self.task, 0, False)
        return TrainingPlan(self.run.config, self.task, 0, bool(self.run.study.pretraining))

    @property
    def models(self) -> list[dict[str, Any]]:
        """The configs of the members of a job's decoder."""
        return [member.config for member in self.plan.members({})]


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


def _fits(work: Work, trained: dict[str, set[str]]) -> Iterator[Fit]:
    """`trained` collects, for each stage that runs share, the subjects for whom it is counted."""
    choices = candidates(work.plan.method)  # in which a range's two ends stand for its draws
    count = work.plan.n_candidates / len(choices)
    for choice in choices:
        for number, member in enumerate(work.plan.members(choice)):
            method, config = member.method, member.config
            if is_classical(config):
                yield Fit(method, config, count, len(member.task.train))
                continue
            for stage in member.stages:
                if not len(stage.train):  # the run itself refuses such a method
                    continue
                share = 1.0
                if stage.is_shared:
                    counted = trained[_stage_key(work, method, config, number)]
                    new = {job.subject for job in work.jobs} - counted
                    counted |= new
                    share = len(new) / len(work.jobs)
                n_trials, sample = epoch_of(stage)
                yield Fit(method, config, count * share, n_trials, stage, sample)


def _stage_key(work: Work, method: Method, config: dict[str, Any], number: int) -> str:
    run = work.run
    protocol = {name: each for name, each in run.config.protocol.items() if name != "n_trials"}
    sections = [each.changed() for each in (method.trainer, method.loss, method.augment)]
    data = [run.study.trials.identity, protocol, work.jobs[0].kind]
    return digest([data, config, sections, method.seed, number])


@dataclass(frozen=True)
class TransformCost:
    name: str  # equal for transforms that give the same, and so share their cache
    seconds: float  # a trial
    n_bytes: int  # a trial; 0 if it changes nothing


@dataclass(frozen=True)
class FitCost:
    fixed: float  # seconds
    growing: float  # seconds more at `n_trials`
    n_trials: int
    n_bytes: int  # of the saved arrays

    def seconds(self, n_trials: float, power: int = 1) -> float:
        return self.fixed + self.growing * (n_trials / self.n_trials) ** power


def seconds_of(work: Callable[[], object]) -> float:
    """The time of one call on a machine that has nothing else to do."""
    wall, cpu, count = time.perf_counter(), time.process_time(), 0
    while time.process_time() - cpu < LEAST_SECONDS and time.perf_counter() - wall < 1:
        work()
        count += 1
    return min(time.perf_counter() - wall, time.process_time() - cpu) / max(count, 1)


def time_transform(config: dict[str, Any], shape: Shape) -> TransformCost:
    model = build_model(config, shape)
    noise = np.random.default_rng(0).standard_normal((32, shape.n_chans, shape.n_times), np.float32)
    if (first := model.transform(head := noise[:2])) is head:
        return TransformCost("", 0, 0)
    seconds = seconds_of(lambda: model.transform(noise)) / len(noise)
    return TransformCost(f"{first.shape} {first.sum()}", seconds, first[0].nbytes)


def epoch_of(lesson: Stage) -> tuple[int, Examples]:
    """How many trials an epoch has, and a batch to time."""
    from mibench.training.batches import balanced_batches  # slow: PyTorch

    train, size, rng = lesson.train, lesson.settings.batch_size, np.random.default_rng(0)
    batches = [rng.permutation(len(train))]
    if lesson.settings.balanced:
        batches = list(balanced_batches(train, size, rng))
        size = len(batches[0])
    positions = rng.permutation(batches[0])[: min(size, LARGEST_BATCH)]
    return sum(map(len, batches)), train.take(positions)


def time_fit(config: dict[str, Any], task: Task) -> FitCost:
    """Of a classical model, from the time that it takes on two numbers of the training trials."""
    model = build_model(config, task.shape)
    assert isinstance(model, Classical)
    # The classes take turns, so that any first part holds them all.
    shuffled = task.train.take(np.random.default_rng(0).permutation(len(task.train)))
    turns = np.empty(len(shuffled))
    for label in np.unique(shuffled.labels):
        members = np.flatnonzero(shuffled.labels == label)
        turns[members] = np.arange(len(members)) / len(members)
    sample = shuffled.take(np.argsort(turns, kind="stable")[:LARGEST_FIT])
    inputs = sample.transformed(model.transform).inputs()
    share = len(task.validation) / len(task.train)

    def fit(count: int) -> None:
        sizes = count, max(round(share * count), 1)
        train, validation = ((inputs[:size], sample.labels[:size]) for size in sizes)
        model.fit(train, validation)

    fit(min(len(sample), 60))  # imports what it needs
    seconds, fixed = seconds_of(lambda: fit(len(sample))), 0.0
    n_bytes = sum(array.nbytes for array in model.arrays().values())
    if len(sample) < len(task.train):
        third = seconds_of(lambda: fit(len(sample) // 3))
        fixed = float(np.clip((3 * third - seconds) / 2, 0, 0.9 * seconds))
    return FitCost(fixed, seconds - fixed, len(sample), n_bytes)


@dataclass(frozen=True)
class StepCost:
    train: float  # seconds a trial
    validate: float
    memory: float  # bytes of a step's tensors, the weights and the optimizer's state
    n_bytes: int  # of the saved weights


def time_steps(
    method: Method, config: dict[str, Any], task: Task, lesson: Stage, sample: Examples
) -> StepCost:
    """Of a network's steps on the batch `sample`, with its gathering and augmentation."""
    import torch

    from mibench.models.base import Batch, Network
    from mibench.training.batches import (
        TrainingBatches,
        session_batches,
        unlabelled_for,
        with_domains_for,
    )
    from mibench.training.fit import make_rule
    from mibench.training.selection import make_optimizer

    network, loss = build_model(config, task.shape), method.loss
    assert isinstance(network, Network)
    if network.adapts_to_sessions:
        pieces = session_batches(lesson.train, len(sample), np.random.default_rng(0))
        sample = lesson.train.take(pieces[0])
    sample = with_domains_for(network, sample)
    if lesson.head_only:
        network.requires_grad_(False).final_layer.requires_grad_(True)
        loss = loss.model_copy(update={"rule": "fixed"})
    prepared = sample.transformed(network.transform)
    network.calibrate(prepared.store, prepared.rows)
    settings = lesson.settings.model_copy(update={"balanced": False, "batch_size": len(sample) + 1})
    augmenter = Augmenter(method.augment, task.shape, task.classes)
    unlabelled = unlabelled_for(network, task.unlabelled)
    unlabelled = unlabelled and unlabelled.take(slice(len(sample)))
    batches = TrainingBatches(sample, settings, network.transform, augmenter, 0, unlabelled)
    network.train().prepare_training(make_rule(network, loss), make_optimizer(network, settings))
    held: dict[int, int] = {}

    def step() -> None:
        # Ours, since a subclass's own may need a Lightning trainer.
        Network.training_step(network, next(iter(batches)))

    def hold(tensor: torch.Tensor) -> torch.Tensor:
        held[tensor.untyped_storage().data_ptr()] = tensor.untyped_storage().nbytes()
        return tensor

    with torch.autograd.graph.saved_tensors_hooks(hold, lambda tensor: tensor):
        step()  # which also warms up
    train, batch = seconds_of(step) + LIGHTNING_SECONDS, Batch(*next(iter(batches)))
    network.eval()
    with torch.no_grad():
        network.losses(batch, network.rule.names)  # as above: a layer may compile at first
        validate = seconds_of(lambda: network.losses(batch, network.rule.names))
    n_bytes = sum(array.nbytes for array in network.arrays().values())
    # Gradients take about as much as what was saved for them. Weights also have Adam's moments.
    scale = max(min(lesson.settings.batch_size, len(lesson.train)) / len(sample), 1)
    memory = 2 * scale * sum(held.values()) + (5 + settings.average_epochs) * n_bytes
    return StepCost(train / len(sample), validate / len(sample), memory, n_bytes)
