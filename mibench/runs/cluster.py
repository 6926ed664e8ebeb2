"""Jobs as a SLURM array, through submitit. The array writes fold files and nothing else."""

import shutil
import time
from collections.abc import Iterator
from pathlib import Path

import submitit
from submitit.core.utils import FailedJobError, UncompletedJobError

from mibench.errors import MibenchError
from mibench.runs.execute import Outcome, run_locally
from mibench.runs.job import Job
from mibench.settings import Config, Launcher

MAX_REQUEUES = 100


class Share(submitit.helpers.Checkpointable):
    """One array task. When pre-empted or out of time it is requeued, and goes on where it was."""

    def __call__(self, jobs: list[Job], n_jobs: int) -> list[Outcome]:
        return [outcome for outcome in run_locally(jobs, n_jobs) if outcome.error]


def check_launcher(config: Config) -> None:
    """Refuse a launcher that cannot start. A cluster's devices are checked where a fold runs."""
    if config.launcher.name != "local":
        _check_cluster(config.launcher, config.n_jobs)
    elif config.trainer.accelerator in ("cuda", "mps") or config.trainer.precision == "16-mixed":
        from mibench.training.devices import pick_device

        pick_device(config.trainer)


def _check_cluster(launcher: Launcher, n_cores: int) -> None:
    if n_cores < 1:
        raise MibenchError("On a cluster, n_jobs is each array task's cores. Give 1 or more.")
    if launcher.name == "slurm" and not shutil.which("sbatch"):
        raise MibenchError("sbatch is not on the PATH. Run on a login node, or use launcher=local.")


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
