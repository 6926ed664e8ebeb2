"""What a command would do, and the time, memory and disk that it still needs."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np
from joblib import cpu_count, effective_n_jobs

from mibench.data.preview import Preview, preview_trials
from mibench.data.source import make_source
from mibench.data.trials import Trials
from mibench.data.workers import most_workers
from mibench.errors import MibenchError
from mibench.runs.archive import Archive
from mibench.runs.plan import Run, preview_run
from mibench.runs.schedule import Cell
from mibench.runs.study import STUDY_KEYS, Study, load_study, study_key
from mibench.runs.workload import (
    LARGEST_FIT,
    Fit,
    TransformCost,
    Work,
    time_fit,
    time_steps,
    time_transform,
    workload,
)
from mibench.settings import Config
from mibench.storage import digest
from mibench.training._devices import pick_device
from mibench.training.augment import Augmenter
from mibench.training.environment import fold_environment, seeded
from mibench.training.search import has_range

# What surrounds the steps, as measured on one core of an AMD EPYC.
START_SECONDS = 12.0  # imports and MLflow
JOB_SECONDS = 0.05  # a job's files
STAGE_SECONDS, EPOCH_SECONDS = 0.03, 0.002  # Lightning's
PROCESS_BYTES = 800e6  # with PyTorch, Numba and the other libraries
HEAP_FACTOR = 2  # a process keeps its freed pages, and not every gap fits a later tensor
JOB_BYTES, EPOCH_BYTES, PREDICTION_BYTES = 12e3, 300, 200  # on disk, with MLflow's copies
FINGERPRINT_BYTES = 32  # what a decoder stores of each trial that it learned from
RECORD_BYTES = 2e3  # what the cache notes of each trial
LEAST_STEPS = 500  # for each timing, or the timing would be a noticeable part of the run
LEAST_FITS = 1000
Cost = TypeVar("Cost")


class DryRun:
    """Gives each of `cells` its `run` or its `error`, with no download and no new file."""

    def __init__(self, cells: list[Cell]) -> None:
        self.cells, self.config = cells, cells[0].config
        self._previews: dict[str, Preview] = {}
        archives = {folder: Archive(folder) for folder in {c.config.output_dir for c in cells}}
        studies: dict[str, Study] = {}
        for cell in cells:
            config = cell.config
            try:
                if (key := study_key(config)) not in studies:
                    studies[key] = load_study(config, self._trials)
                study, archive = studies[key], archives[config.output_dir]
                cell.run = preview_run(config, study, archive, self._is_guessed(study))
            except MibenchError as error:
                cell.error = str(error)
        if not self.runs and len({cell.error for cell in cells}) == 1:
            raise MibenchError(cells[0].error)

    @property
    def runs(self) -> list[Run]:
        """The distinct runs; two cells may come to the same one."""
        return list({cell.run.folder: cell.run for cell in self.cells if cell.run}.values())

    @property
    def previews(self) -> list[Preview]:
        return list(self._previews.values())

    @property
    def trusts_stored_folds(self) -> bool:
        """Whether some folds count as done although their trials could not be compared."""
        return any(run.n_done and self._is_guessed(run.study) for run in self.runs)

    def _trials(self, config: Config) -> Trials:
        key = digest(config.model_dump(mode="json", include=STUDY_KEYS - {"protocol", "pretrain"}))
        if key not in self._previews:
            source = make_source(config.dataset, config.data_dir)
            self._previews[key] = preview_trials(
                source, config.preprocess, config.output_dir / "cache", config.subjects
            )
        return self._previews[key].trials

    def _is_guessed(self, study: Study) -> bool:
        guessed = {each.trials.identity for each in self.previews if each.n_guessed}
        return bool(guessed & set(study.identities))


def _none() -> np.ndarray:
    return np.zeros(2)


@dataclass
class Estimate:
    """Times are pairs of seconds: the least and the most. Sizes are bytes."""

    seconds: np.ndarray = field(default_factory=_none)  # until the command ends
    core_seconds: np.ndarray = field(default_factory=_none)
    n_workers: int = 1
    memory: float = 0  # on a cluster, of each array task
    disk: dict[str, float] = field(default_factory=dict)  # by what takes it
    assumptions: list[str] = field(default_factory=list)


def estimate(runs: list[Run], config: Config, previews: Sequence[Preview] = ()) -> Estimate:
    """Of the pending jobs of `runs` under `config`'s launcher, and of preparing `previews`."""
    return _estimate(workload(runs), config, previews)


def estimate_if_cheap(runs: list[Run], config: Config) -> Estimate | None:
    """None for a workload so small that timing it would add more than about 1 %."""
    works = workload(runs)
    fits = [(work, fit) for work in works for fit in work.fits]
    n_timings = len({fit.timing_key(work.task) for work, fit in fits})
    n_repaid = 0.0
    for work, fit in fits:
        n_trials = len(work.jobs) * fit.count * fit.n_trials * fit.epochs[1]
        if fit.sample:
            n_repaid += n_trials / len(fit.sample) / LEAST_STEPS
        else:
            n_repaid += n_trials / LARGEST_FIT / LEAST_FITS
    return _estimate(works, config) if fits and n_repaid >= n_timings else None


def _estimate(works: list[Work], config: Config, previews: Sequence[Preview] = ()) -> Estimate:
    found = Estimate()
    _add_preparing(found, previews, config)
    if works:
        with seeded(0, with_torch=False):  # planning has imported it for any network
            _add_training(found, works, config)
    found.disk = {name: n_bytes for name, n_bytes in found.disk.items() if n_bytes}
    found.assumptions = list(dict.fromkeys(found.assumptions))
    return found


def _add_preparing(found: Estimate, previews: Sequence[Preview], config: Config) -> None:
    downloads: dict[str, float] = {}  # by set, which several preprocessings may share
    found.disk = {"downloads": 0, "prepared trials": 0}
    for preview in (each for each in previews if each.lacking):
        source, trials = preview.source, preview.trials
        name = getattr(source, "name", "the dataset")
        n_bytes = source.download_bytes(preview.lacking)
        downloads[name] = max(downloads.get(name, 0), n_bytes or 0)
        n_trials = np.isin(trials.subject, preview.lacking).sum()
        arrays = [each for each in (trials.signals, trials.roots) if each is not None]
        a_trial = RECORD_BYTES + sum(each[:1].nbytes for each in arrays)
        found.disk["prepared trials"] += n_trials * a_trial
        if preview.is_nominal:
            found.assumptions.append(
                f"{name} is assumed to have its documented numbers of trials and channels."
            )
        elif preview.n_guessed:
            found.assumptions.append(
                f"The subjects of {name} that have not been read are assumed to be like the first "
                "one."
            )
        if n_bytes is None:
            found.assumptions.append(f"Any download of {name} is left out: its size is unknown.")
        elif n_bytes:
            found.assumptions.append("The download time is not included.")
        if preview.seconds is None:
            found.assumptions.append(
                "The time to prepare trials is not included for a dataset that has no files on "
                "this machine."
            )
            continue
        n_workers = min(most_workers(source, config.n_jobs, preview.peak), len(preview.lacking))
        found.core_seconds += preview.seconds * len(preview.lacking)
        found.seconds += preview.seconds * math.ceil(len(preview.lacking) / n_workers)
        found.memory = max(found.memory, preview.peak * (n_workers + (n_workers > 1)))
    found.disk["downloads"] = sum(downloads.values())


@dataclass
class _JobCost:
    seconds: np.ndarray
    memory: float = 0
    n_bytes: float = 0


class _Timings:
    """Each distinct one is taken once."""

    def __init__(self) -> None:
        self.taken: dict[str, Any] = {}

    def take(self, key: str, n_threads: int, measure: Callable[[], Cost]) -> Cost:
        if key not in self.taken:
            with fold_environment(n_threads, with_torch=False):
                self.taken[key] = measure()
        return self.taken[key]

    def transform(self, work: Work, config: dict[str, Any]) -> TransformCost:
        shape, n_threads = work.task.shape, work.run.config.trainer.threads
        key = digest([config, repr(shape)])
        return self.take(key, n_threads, lambda: time_transform(config, shape))


def _add_training(found: Estimate, works: list[Work], config: Config) -> None:
    timings, n_threads = _Timings(), config.trainer.threads
    costs = [_job_cost(work, timings, found.assumptions) for work in works]
    n_jobs = sum(len(work.jobs) for work in works)
    n_here = n_busy = min(effective_n_jobs(config.n_jobs), n_jobs)
    if config.launcher.name == "local":
        n_busy = min(n_here, max(cpu_count() // n_threads, 1))
    else:
        n_busy *= min(config.launcher.max_jobs, n_jobs)
        found.assumptions.append("All array tasks start at once, on cores like this machine's.")
    found.n_workers = min(n_busy, n_jobs)

    for pretraining in (True, False):  # the folds wait for it
        phase = [
            (len(work.jobs), cost.seconds)
            for work, cost in zip(works, costs, strict=True)
            if (work.jobs[0].kind == "pretrain") == pretraining
        ]
        if phase:
            count, total = sum(n for n, _ in phase), sum(n * seconds for n, seconds in phase)
            longest = np.max([seconds for _, seconds in phase], axis=0)
            found.seconds += np.maximum(total / count * math.ceil(count / n_busy), longest)
            found.core_seconds += n_threads * total
    seconds, on_disk, mapped = _shared_inputs(works, timings)
    found.seconds += START_SECONDS + seconds / found.n_workers
    found.core_seconds += START_SECONDS + seconds
    worker = PROCESS_BYTES + max(cost.memory for cost in costs)
    found.memory = max(found.memory, n_here * worker + (n_here > 1) * PROCESS_BYTES + mapped)
    found.disk["transformed trials"] = on_disk
    found.disk["results"] = sum(
        len(work.jobs) * cost.n_bytes for work, cost in zip(works, costs, strict=True)
    )
    found.assumptions.append(
        "Each model is timed briefly on this CPU, which is assumed to have no other work."
    )
    if any(fit.lesson for work in works for fit in work.fits) and _has_gpu(config):
        found.assumptions.append("Networks will train on a GPU, whose speed is not measured.")


def _has_gpu(config: Config) -> bool:
    if config.trainer.accelerator in ("cuda", "mps") or config.launcher.gpus:
        return True
    return pick_device(config.trainer.model_copy(update={"precision": "32"})) != "cpu"


def _job_cost(work: Work, timings: _Timings, assumptions: list[str]) -> _JobCost:
    cost = _JobCost(np.full(2, JOB_SECONDS), n_bytes=JOB_BYTES + PREDICTION_BYTES * work.n_test)
    cost.n_bytes += FINGERPRINT_BYTES * (len(work.task.train) + len(work.task.validation))
    sizes = {}
    for fit in work.fits:
        add = _add_stage if fit.lesson else _add_classical
        sizes[fit.config["_target_"]] = add(cost, work, fit, timings, assumptions)
    cost.n_bytes += sum(sizes.get(config["_target_"], 0) for config in work.models)
    if work.jobs[0].kind == "pretrain":  # its transform is not cached
        transform = timings.transform(work, work.run.config.model)
        n_trials = len(work.task.train) + len(work.task.validation)
        cost.seconds += transform.seconds * n_trials * len(work.models)
        cost.memory += transform.n_bytes * n_trials
    if has_range(work.plan.method):
        assumptions.append(
            "Each draw of a search is assumed to take the average time of the ends of its ranges."
        )
    return cost


def _add_stage(
    cost: _JobCost, work: Work, fit: Fit, timings: _Timings, assumptions: list[str]
) -> int:
    """Returns the bytes of the saved model, as `_add_classical` does."""
    stage, sample = fit.lesson, fit.sample
    assert stage and sample
    step = timings.take(
        fit.timing_key(work.task),
        fit.method.trainer.threads,
        lambda: time_steps(fit.method, fit.config, work.task, stage, sample),
    )
    n_validation = len(stage.validation)
    epoch = EPOCH_SECONDS + fit.n_trials * step.train + n_validation * step.validate
    scoring = (n_validation + work.n_test) * step.validate
    cost.seconds += fit.count * (STAGE_SECONDS + fit.epochs * epoch + scoring)
    cost.memory = max(cost.memory, HEAP_FACTOR * step.memory)
    cost.n_bytes += fit.count * (EPOCH_BYTES * fit.epochs[1] + stage.is_shared * step.n_bytes)
    if fit.epochs[0] < fit.epochs[1]:
        assumptions.append(
            "Early stopping decides the number of epochs. The shortest time assumes that each "
            "network stops as soon as its patience allows, and the longest that none stops early."
        )
    return step.n_bytes


def _add_classical(
    cost: _JobCost, work: Work, fit: Fit, timings: _Timings, assumptions: list[str]
) -> int:
    method, task, transform = fit.method, work.task, timings.transform(work, fit.config)
    timed = timings.take(
        fit.timing_key(task), method.trainer.threads, lambda: time_fit(fit.config, task)
    )
    augments = Augmenter(method.augment, task.shape, task.classes).active
    # An augmented copy joins the trials, and fine-tuning repeats the target's to equal the others.
    n_trials = fit.n_trials * (1 + augments) * (1 + method.finetune.enabled)
    least = most = timed.seconds(n_trials)
    has_svm = "svm" in str(fit.config.get("classifier")) or "sklearn.svm." in str(fit.config)
    if n_trials > 2 * timed.n_trials and has_svm:
        most = timed.seconds(n_trials, power=2)
        assumptions.append(
            "An SVM's time grows at least linearly and at most quadratically with the number of "
            "trials."
        )
    cost.seconds += fit.count * (
        np.array([least, most]) + augments * fit.n_trials * transform.seconds
    )
    # A model without a transform is fitted to the signals, in float64.
    n_bytes = transform.n_bytes or 8 * task.shape.n_chans * task.shape.n_times
    cost.memory = max(cost.memory, 2 * n_trials * n_bytes)
    return timed.n_bytes


def _shared_inputs(works: list[Work], timings: _Timings) -> tuple[float, float, float]:
    """The cached transforms' seconds and bytes, and the most bytes that one run maps."""
    subjects: dict[tuple[str, str], set[str]] = {}  # whose trials each transform has had
    seconds = on_disk = mapped = 0.0
    for work in works:
        study = work.run.study
        if work.jobs[0].kind == "pretrain":
            mapped = max(
                mapped, sum(4 * math.prod(each.signals.shape) for each in study.pretraining)
            )
            continue
        trials, used = study.trials, {job.subject for job in work.jobs}
        if work.task.sources:
            used = set(trials.subjects)
        costs = {
            each.name: each for each in (timings.transform(work, fit.config) for fit in work.fits)
        }
        for name, cost in costs.items():
            done = subjects.setdefault((trials.identity, name), set())
            n_new = np.isin(trials.subject, list(used - done)).sum()
            done |= used
            seconds, on_disk = seconds + n_new * cost.seconds, on_disk + n_new * cost.n_bytes
        a_trial = 4 * math.prod(trials.signals.shape[1:]) + sum(c.n_bytes for c in costs.values())
        mapped = max(mapped, a_trial * np.isin(trials.subject, list(used)).sum())
    return seconds, on_disk, mapped
