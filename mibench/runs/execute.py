"""Running jobs on this machine's cores, or as a SLURM array whose tasks write only fold files."""

import os
import shutil
import sys
import time
import traceback
from collections.abc import Iterator
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path

import submitit
from joblib import Parallel, delayed
from joblib.externals.loky.process_executor import TerminatedWorkerError
from submitit.core.utils import FailedJobError, UncompletedJobError
from submitit.slurm.slurm import SlurmInfoWatcher

from mibench.data.workers import start_worker
from mibench.errors import MibenchError
from mibench.runs.job import Job
from mibench.settings import Config, Launcher
from mibench.storage import write_text


@dataclass(frozen=True)
class Outcome:
    job: Job
    error: str | None = None


def attempt(job: Job) -> Outcome:
    """Do `job` unless it is done. A failure is returned, so that a sweep's other runs go on."""
    from mibench.runs.worker import do_job

    try:
        if not job.folder.is_dir():
            do_job(job)
    except MibenchError as error:
        return Outcome(job, f"In {job.label}: {error}")
    except Exception as error:
        log = job.run_folder / "error.log"
        write_text(log, traceback.format_exc())
        return Outcome(job, f"In {job.label}: {type(error).__name__}: {error} (details in {log})")
    return Outcome(job)


def _start_worker(parent: int, path: list[str], with_torch: bool) -> None:
    start_worker(parent, path)
    if with_torch:
        # Now, or joblib takes the growth after a classical job for a leak, and restarts the worker.
        import_module("mibench.training.fit")


def run_locally(jobs: list[Job], n_jobs: int) -> Iterator[Outcome]:
    """Yield outcomes as they come. One pool serves all runs, and a failure stops no other job."""
    pool = Parallel(
        n_jobs if len(jobs) > 1 else 1,
        return_as="generator_unordered",
        batch_size=1,
        initializer=_start_worker,
        # With other arguments, joblib starts other workers.
        initargs=(os.getpid(), list(sys.path), "torch" in sys.modules),
    )
    try:
        yield from pool(delayed(attempt)(job) for job in jobs)
    except TerminatedWorkerError as error:
        raise MibenchError(
            "A worker was killed, most likely for lack of memory. Finished folds are kept: run the "
            "command again with a lower n_jobs."
        ) from error


MAX_REQUEUES = 100
SECONDS_BETWEEN_QUERIES = 600  # at most; submitit asks SLURM more often at first
FINAL_STATES = (
    *("BOOT_FAIL", "CANCELLED", "COMPLETED", "DEADLINE", "FAILED", "NODE_FAIL", "OUT_OF_MEMORY"),
    *("REVOKED", "TIMEOUT"),
)


class _Watcher(SlurmInfoWatcher):
    """submitit's own takes any state that it does not know, such as SUSPENDED, for the end."""

    def is_done(self, job_id: str, mode: str = "standard") -> bool:
        # A state may be followed by more, as in "CANCELLED by 1000".
        return self.get_state(job_id, mode).upper().startswith(FINAL_STATES)


class Share(submitit.helpers.Checkpointable):
    """One array task. When pre-empted or out of time it is requeued, and goes on where it was."""

    def __call__(self, jobs: list[Job], n_jobs: int) -> list[Outcome]:
        return [outcome for outcome in run_locally(jobs, n_jobs) if outcome.error]


def check_launcher(config: Config) -> None:
    """Refuse a launcher that cannot start. A cluster's devices are checked where a fold runs."""
    if config.launcher.name != "local":
        _check_cluster(config.launcher, config.n_jobs)
    elif config.trainer.accelerator in ("cuda", "mps") or config.trainer.precision == "16-mixed":
        from mibench.training._devices import pick_device

        pick_device(config.trainer)


def _check_cluster(launcher: Launcher, n_cores: int) -> None:
    if n_cores < 1:
        raise MibenchError(
            "On a cluster, n_jobs is the number of cores for each array task. Give 1 or more."
        )
    if launcher.name == "slurm" and not shutil.which("sbatch"):
        raise MibenchError("sbatch is not on the PATH. Run on a login node, or use launcher=local.")
    if sys.platform == "win32":  # submitit needs POSIX signals
        raise MibenchError("Job arrays do not work on Windows. Use launcher=local, with n_jobs.")


def run_on_cluster(
    jobs: list[Job], n_jobs: int, launcher: Launcher, log_dir: Path
) -> Iterator[Outcome]:
    """Deal `jobs` to array tasks of `n_jobs` cores each, and yield outcomes as they come."""
    n_tasks = min(launcher.max_jobs, len(jobs))
    shares = [jobs[start::n_tasks] for start in range(n_tasks)]
    executor = _executor(launcher, n_jobs * jobs[0].config.trainer.threads, log_dir)
    try:
        tasks = executor.map_array(Share(), shares, [n_jobs] * n_tasks)
    except FailedJobError as error:
        raise MibenchError(
            f"SLURM refused the job array ({error}). Check launcher.partition, launcher.account "
            "and launcher.max_jobs."
        ) from error
    if launcher.name == "slurm":
        watcher = _Watcher(SECONDS_BETWEEN_QUERIES)
        for task in tasks:
            task.watcher = watcher
            watcher.register_job(task.job_id)
    waiting = dict(zip(tasks, shares, strict=True))
    try:
        while waiting:
            time.sleep(1)
            for task, share in list(waiting.items()):
                ended = task.done()
                done = [job for job in share if job.folder.is_dir()]
                yield from map(Outcome, done)
                waiting[task] = [job for job in share if job not in done]
                if ended:
                    yield from _failures(task, waiting.pop(task))
    finally:
        for task in waiting:
            task.cancel(check=False)


def _executor(launcher: Launcher, n_cores: int, log_dir: Path) -> submitit.AutoExecutor:
    _check_cluster(launcher, n_cores)
    cluster = "slurm" if launcher.name == "slurm" else "local"
    executor = submitit.AutoExecutor(
        log_dir,
        cluster=cluster,
        slurm_max_num_timeout=MAX_REQUEUES,
        local_max_num_timeout=MAX_REQUEUES,
    )
    optional = {
        "mem_gb": launcher.mem_gb,
        "gpus_per_node": launcher.gpus,
        "slurm_partition": launcher.partition,
        "slurm_account": launcher.account,
        "slurm_additional_parameters": launcher.sbatch,
    }
    executor.update_parameters(
        name="mibench",
        timeout_min=launcher.timeout_min,
        cpus_per_task=n_cores,
        **{name: value for name, value in optional.items() if value},
    )
    return executor


def _failures(task: submitit.Job, unfinished: list[Job]) -> list[Outcome]:
    try:
        return task.result()
    except (UncompletedJobError, FailedJobError):
        error = f"Array task {task.job_id} died; see {task.paths.stderr}, then run this again."
        return [Outcome(job, error) for job in unfinished]
